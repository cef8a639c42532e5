/** @import {Json} from '../core/types.js' */
import { get, nullOn, post, put } from '../core/api.js';
import { h } from '../core/dom.js';
import { t, term } from '../core/i18n.js';
import { go } from '../core/router.js';
import { can, session, userName } from '../core/session.js';
import { copyable, formDialog, secretDialog } from '../ui/dialogs.js';
import { badge, button, card, facts, notice, page, remote } from '../ui/parts.js';
import { eraseSubject, exportSubject } from './privacy/subjects.js';
import { sessionList } from './sessions.js';
import { codeField, newPasswordFields, passwordField, sameTwice } from './sign-in-fields.js';

const currentPassword = () => passwordField(t('Current password'));

/** @param {() => unknown} onChange */
const changePassword = (onChange) =>
  formDialog({
    title: t('Change password'),
    lead: t('Your other sessions will end.'),
    fields: [currentPassword(), ...newPasswordFields()],
    submit: t('Save'),
    done: t('Saved.'),
    onSubmit: (values) =>
      put('/v1/me/password', { password: values.password, new_password: sameTwice(values) }).then(onChange),
  });

/** A newcomer has only a key, and gets a password by inviting themself. */
async function setFirstPassword() {
  const { token } = await post(`/v1/users/${session.me.user_id}/invitation`);
  go(`password/${token}`);
}

/** @param {Json} factor @param {() => unknown} onChange */
function confirmFactor({ secret, otpauth_url: url }, onChange) {
  const link = url.startsWith('otpauth://') && h('a', { href: url }, t('Open in an authenticator on this device'));
  formDialog({
    title: t('Set up the second factor'),
    lead: t('Enter this secret in your authenticator app, and then type the code that it shows.'),
    fields: [
      { name: 'secret', label: '', control: { node: h('div.tight', copyable(secret), link), read: () => null } },
      codeField(),
    ],
    submit: t('Turn on'),
    async onSubmit({ code }) {
      const { recovery_codes: codes } = await post('/v1/me/mfa/confirm', { code });
      secretDialog(t('Recovery codes'), t('Each signs you in once if you lose your authenticator.'), codes.join('\n'));
      onChange();
    },
  });
}

/** @param {boolean} isOn @param {() => unknown} onChange */
function factorButton(isOn, onChange) {
  const turnOn = () =>
    formDialog({
      title: t('Set up the second factor'),
      fields: [currentPassword()],
      submit: t('Continue'),
      onSubmit: async (values) => confirmFactor(await post('/v1/me/mfa', values), onChange),
    });
  const turnOff = () =>
    formDialog({
      title: t('Remove the second factor?'),
      fields: [currentPassword(), codeField()],
      submit: t('Turn off'),
      danger: true,
      onSubmit: (values) => post('/v1/me/mfa/disable', values).then(onChange),
    });
  return isOn ? button(t('Turn off'), turnOff) : button(t('Set up'), turnOn);
}

/** An agent's key, or one with fewer rights than its user, may not manage the account. Only a refusal tells. */
const mayManageAccount = () => get('/v1/sessions', { limit: 1 }).catch(nullOn(403)).then(Boolean);

export const accountView = () =>
  page(
    { title: t('Your account'), lead: t('How you sign in, and the data that is held about you.') },
    remote(async (reload) => {
      const me = await get('/v1/me');
      const profile = card(
        { title: userName(me.user_id) },
        facts([
          [t('E-mail'), me.email],
          [t('Organisation'), session.tenant.name],
          [t('Role'), term(me.role)],
          [t('Access level'), badge(me.access_level)],
        ]),
      );
      if (!(await mayManageAccount()))
        return [profile, notice('info', t('This key is limited, so it cannot manage the account.'))];
      const path = `/v1/users/${me.user_id}`;
      const lacksPassword = can('user.manage') && !(await get(path)).has_password;
      const password = lacksPassword
        ? {
            lead: t('You have none yet. Set one to sign in as {email}, with no key.', me),
            actions: button(t('Set a password'), setFirstPassword, { kind: 'primary' }),
          }
        : { lead: t('At least 12 characters.'), actions: button(t('Change password'), () => changePassword(reload)) };
      const factor = [
        badge(me.mfa_enabled ? 'active' : 'inactive', me.mfa_enabled ? t('On') : t('Off')),
        !lacksPassword && factorButton(me.mfa_enabled, reload),
      ];
      const ownData = [
        button(t('Export my data'), () => exportSubject(path), { icon: 'download' }),
        button(t('Erase my data…'), () => eraseSubject(path, userName(me.user_id), () => null), { kind: 'danger' }),
      ];
      return [
        profile,
        card({ title: t('Password'), ...password }),
        card({
          title: t('Second factor'),
          lead: t('A code from an authenticator app, asked for after your password.'),
          actions: factor,
        }),
        card({ title: t('Sessions') }, sessionList(me.user_id)),
        card({ title: t('Your data'), lead: t('Take a copy of it, or ask for it to be erased.'), actions: ownData }),
      ];
    }),
  );
