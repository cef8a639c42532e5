// Signing in, and the pages that links in e-mails lead to.
/** @import {Child, Field, Json} from '../core/types.js' */
import { anonymous, ApiError, nullOn } from '../core/api.js';
import { forget, remember, rememberSession } from '../core/credentials.js';
import { fill, h } from '../core/dom.js';
import { t } from '../core/i18n.js';
import { currentPath, replacePath, restart } from '../core/router.js';
import { focusFirstField, form } from '../ui/forms.js';
import { button, notice } from '../ui/parts.js';
import { preferences } from '../ui/preferences.js';
import { codeField, newPasswordFields, passwordField, sameTwice } from './sign-in-fields.js';

const panel = h('div.entrance-card');

/** @param {string} title @param {...Child} content */
function show(title, ...content) {
  document.title = `${title} · Portaria`;
  fill(panel, h('h1', title), ...content);
  queueMicrotask(() => focusFirstField(panel));
}

/** @param {string} [value] @returns {Field} */
const emailField = (value) => ({
  name: 'email',
  label: t('E-mail'),
  type: 'email',
  required: true,
  value,
  attributes: { autocomplete: 'username' },
});

const back = () => button(t('Back to signing in'), () => withPassword(), { kind: 'link' });

/** Asks for whatever else the server turns out to need. @param {Json} body */
async function logIn(body) {
  try {
    rememberSession(await anonymous('/auth/login', { body }));
    restart();
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.code === 'mfa_required') askForCode(body);
    else if (error.code === 'tenant_required')
      askForTenant(body, error.message.match(/[0-9a-f]{8}-[0-9a-f-]{27}/g) ?? []);
    else throw error;
  }
}

/** @param {Json} body */
function askForCode(body) {
  const code = codeField(t('From your authenticator app, or one of your recovery codes.'));
  show(
    t('Second factor'),
    form({ fields: [code], submit: t('Sign in'), onSubmit: (values) => logIn({ ...body, ...values }) }),
    back(),
  );
}

/** @param {Json} body @param {string[]} ids */
function askForTenant(body, ids) {
  show(
    t('Choose an organisation'),
    h('p.muted', t('This address has an account in more than one.')),
    form({
      fields: [
        {
          name: 'tenant_id',
          label: t('Organisation'),
          type: 'select',
          required: true,
          value: ids[0],
          options: ids.map((id) => [id, id]),
        },
      ],
      submit: t('Continue'),
      onSubmit: (values) => logIn({ ...body, ...values }),
    }),
    back(),
  );
}

/** @param {Child} [message] @param {Json} account Whose password has just been set. */
function withPassword(message, account = {}) {
  const links = h('div.entrance-links');
  show(
    t('Sign in'),
    message,
    form({
      fields: [emailField(account.email), passwordField(t('Password'))],
      submit: t('Sign in'),
      onSubmit: (values) =>
        logIn({ ...values, tenant_id: values.email === account.email ? account.tenant_id : undefined }),
    }),
    h('div.or', t('or')),
    button(t('Use an API key'), withKey, { icon: 'key' }),
    h('small.muted', t('First time here? Use the key that the server printed when it started.')),
    links,
  );
  // Signing in works without these links, so a failure is left for the form to report.
  anonymous('/auth/options').then(
    (options) =>
      fill(
        links,
        options.password_reset &&
          button(t('Forgot your password?'), () => askForLink(t('Reset your password'), '/auth/password/forgot', []), {
            kind: 'link',
          }),
        options.sign_up &&
          button(
            t('Create an account'),
            () =>
              askForLink(t('Create an account'), '/auth/sign-up', [{ name: 'name', label: t('Name'), required: true }]),
            { kind: 'link' },
          ),
      ),
    () => null,
  );
}

/** @param {string} path @param {string} token */
const opens = (path, token) => anonymous(path, { token }).catch(nullOn(401, 403)).then(Boolean);

function withKey() {
  /** @param {Json} values */
  async function onSubmit({ key }) {
    const token = key.trim();
    const fitsHeader = /^[ -~]+$/.test(token);
    if (fitsHeader && (await opens('/v1/me', token))) remember({ kind: 'key', token });
    else if (fitsHeader && (await opens('/admin/plans', token))) remember({ kind: 'root', token });
    else throw new Error(t('This key was not accepted. It may be mistyped, expired or revoked.'));
    restart();
  }
  const key = {
    name: 'key',
    label: t('API key or root key'),
    type: 'password',
    required: true,
    hint: t('It is kept in this tab only, until you close it.'),
    attributes: { autocomplete: 'off' },
  };
  show(t('Sign in with a key'), form({ fields: [key], submit: t('Sign in'), onSubmit }), back());
}

/** @param {string} title @param {string} path @param {Field[]} fields */
function askForLink(title, path, fields) {
  /** @param {Json} body */
  async function onSubmit(body) {
    await anonymous(path, { body });
    show(t('Check your e-mail'), h('p.muted', t('If {email} can be used, a link is on its way there.', body)), back());
  }
  show(title, form({ fields: [...fields, emailField()], submit: t('Send me a link'), onSubmit }), back());
}

/** @param {string} token @param {boolean} isSignUp */
function choosePassword(token, isSignUp) {
  /** @param {Json} values */
  async function onSubmit(values) {
    const body = { token, password: sameTwice(values), consent: values.consent };
    const account = await anonymous(isSignUp ? '/auth/sign-up/confirm' : '/auth/password', { body });
    forget();
    replacePath('');
    withPassword(notice('good', t('Your password is set. Sign in with it.')), account);
  }
  const consent = {
    name: 'consent',
    label: t('I agree to my data being processed to provide this service.'),
    type: 'checkbox',
    required: true,
  };
  show(
    t('Choose a password'),
    form({ fields: [...newPasswordFields(), isSignUp && consent], submit: t('Set the password'), onSubmit }),
    h('a', { href: '#/' }, t('Back to signing in')),
  );
}

/** @param {boolean} hasExpired */
export function entranceView(hasExpired) {
  const [name, token] = currentPath();
  if (name === 'password' || name === 'sign-up') choosePassword(token ?? '', name === 'sign-up');
  else withPassword(hasExpired && notice('info', t('Your session has ended. Sign in again to go on.')));
  return h(
    'main.entrance',
    h('div.brand', h('img', { src: '/console/logo.svg', alt: '' }), 'Portaria'),
    panel,
    preferences(),
  );
}
