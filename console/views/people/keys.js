/** @import {Json} from '../../core/types.js' */
import { post, remove } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { dateTime, shortId } from '../../core/format.js';
import { t, term } from '../../core/i18n.js';
import { levelOptions, loadUsers, session, userName, userOptions } from '../../core/session.js';
import { formDialog, secretDialog } from '../../ui/dialogs.js';
import { control, withoutNulls } from '../../ui/forms.js';
import { badge, button, disclosure, empty, toolbar, twoLines } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { editLimits } from '../usage/limits.js';
import { permissionsField } from './permissions.js';

/** @param {Json} key */
const keyName = (key) => key.name ?? t('Key {id}', { id: shortId(key.id) });

/** @param {Json} key */
const status = (key) =>
  key.revoked_at ? 'revoked' : key.expires_at && new Date(key.expires_at) < new Date() ? 'expired' : 'active';

/** @param {Json} key */
const reach = (key) =>
  [
    key.id === session.me.key_id && t('You are using this key'),
    key.access_level && term(key.access_level),
    key.permissions && t('Fewer permissions'),
    key.models?.join(', '),
    key.acts_for_users && t('Acts for other users'),
  ]
    .filter(Boolean)
    .join(' · ');

/** @param {() => unknown} onChange */
async function createKey(onChange) {
  await loadUsers();
  const fewer = control(permissionsField(t('Tick none to give it all that its user may do'), []));
  formDialog({
    title: t('New API key'),
    wide: true,
    fields: [
      { name: 'name', label: t('Name'), attributes: { placeholder: t('What it is for') } },
      {
        name: 'user_id',
        label: t('User'),
        type: 'select',
        required: true,
        value: session.me.user_id,
        options: userOptions(),
      },
      { name: 'expires_at', label: t('Expires'), type: 'datetime-local', hint: t('Leave it empty for never.') },
      {
        name: 'access_level',
        label: t('Access level'),
        type: 'select',
        blank: t('That of its user'),
        options: levelOptions(),
      },
      { name: 'models', label: t('Models'), type: 'words', hint: t('Separated by commas. Leave it empty for all.') },
      {
        name: 'acts_for_users',
        label: t('Acts for other users'),
        type: 'checkbox',
        hint: t('For a chat front end that signs people in itself.'),
      },
      {
        name: 'permissions',
        label: '',
        control: {
          node: disclosure(t('Fewer permissions'), fewer.node),
          read: () => (fewer.read().length ? fewer.read() : null),
        },
      },
    ],
    submit: t('Create'),
    async onSubmit(values) {
      const { key } = await post('/v1/keys', withoutNulls(values));
      secretDialog(
        t('Your new key'),
        t('Send it as a bearer token, or give it to any OpenAI or Anthropic client.'),
        key,
      );
      onChange();
    },
  });
}

export function keyList() {
  /** @param {Json} key */
  const revoke = (key) =>
    formDialog({
      title: t('Revoke “{name}”?', { name: keyName(key) }),
      lead:
        key.id === session.me.key_id
          ? t('You signed in with this key, and will be signed out.')
          : t('Whatever uses it stops working at once.'),
      submit: t('Revoke'),
      danger: true,
      done: t('Revoked.'),
      onSubmit: () => remove(`/v1/keys/${key.id}`).then(list.reload),
    });
  /** @param {Json} key */
  const actions = (key) =>
    status(key) === 'active' && [
      button(
        t('Limits'),
        () => editLimits(`/v1/keys/${key.id}/limits`, t('Limits for {name}', { name: keyName(key) })),
        { kind: 'quiet' },
      ),
      button(t('Revoke'), () => revoke(key), { kind: 'quiet' }),
    ];
  const list = pagedTable({
    path: '/v1/keys',
    columns: [
      [t('Key'), (key) => twoLines(keyName(key), reach(key))],
      [t('User'), (key) => userName(key.user_id)],
      [t('Status'), (key) => badge(status(key))],
      [t('Expires'), (key) => (key.expires_at ? dateTime(key.expires_at) : t('Never')), 'nowrap'],
      [t('Actions'), actions, 'actions'],
    ],
    whenEmpty: () => empty('key', t('No keys yet'), t('A key lets a program act as one of your users.')),
  });
  return [
    toolbar(
      h('p.muted', t('A key lets a program act as one of your users.')),
      button(t('New API key'), () => createKey(list.reload), { kind: 'primary', icon: 'plus' }),
    ),
    list,
  ];
}
