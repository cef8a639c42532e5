/** @import {Json} from '../../core/types.js' */
import { listAll, patch, post, remove } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { dateTime } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { defaultLevel, levelOptions, loadUsers, session, userName } from '../../core/session.js';
import { closeDialogs, dialog, formDialog, secretDialog } from '../../ui/dialogs.js';
import { control, filters, withoutNulls } from '../../ui/forms.js';
import { badge, button, disclosure, facts, nothingMatches, remote, toolbar, twoLines } from '../../ui/parts.js';
import { table } from '../../ui/tables.js';
import { personalData } from '../privacy/subjects.js';
import { sessionList } from '../sessions.js';
import { editLimits } from '../usage/limits.js';
import { permissionName, permissionsField } from './permissions.js';

/** @param {string} id */
async function invite(id) {
  const { token, is_mailed: isMailed } = await post(`/v1/users/${id}/invitation`);
  const lead = isMailed
    ? t('This link was also sent by e-mail. It works once, for 7 days.')
    : t('Pass this link on to them, to choose a password. It works once, for 7 days.');
  secretDialog(t('Invitation'), lead, `${location.origin}/#/password/${token}`);
}

/** @param {Json | undefined} user @param {() => unknown} onChange */
async function editUser(user, onChange) {
  const roles = await listAll('/v1/roles');
  const extra = control(permissionsField(t('Beyond the role'), user?.permissions ?? []));
  formDialog({
    title: user ? t('Edit {name}', { name: userName(user.id) }) : t('Add a user'),
    wide: true,
    fields: [
      // The API can change a name, but not take it away.
      { name: 'name', label: t('Name'), value: user?.name, required: Boolean(user?.name) },
      {
        name: 'email',
        label: t('E-mail'),
        type: 'email',
        required: true,
        value: user?.email,
        hint: user && t('A new address needs a new invitation.'),
      },
      {
        name: 'role',
        label: t('Role'),
        type: 'select',
        value: user?.role ?? 'viewer',
        options: termOptions(roles.map((role) => role.name)),
      },
      {
        name: 'access_level',
        label: t('Access level'),
        type: 'select',
        value: user?.access_level ?? defaultLevel(),
        options: levelOptions(),
      },
      user
        ? {
            name: 'status',
            label: t('Status'),
            type: 'select',
            value: user.status,
            options: termOptions(['active', 'inactive']),
          }
        : { name: 'isInvited', label: t('Invite them to choose a password'), type: 'checkbox', value: true },
      {
        name: 'permissions',
        label: '',
        control: { node: disclosure(t('Extra permissions'), extra.node), read: extra.read },
      },
    ],
    submit: user ? t('Save') : t('Add'),
    done: t('Saved.'),
    async onSubmit({ isInvited, ...values }) {
      // The audit trail lists each of these that is sent as changed.
      for (const name of ['email', 'name']) if (values[name] === user?.[name]) delete values[name];
      const saved = await (user
        ? patch(`/v1/users/${user.id}`, withoutNulls(values))
        : post('/v1/users', withoutNulls(values)));
      await onChange();
      if (isInvited) await invite(saved.id);
    },
  });
}

/** @param {Json} user */
const signInMethod = (user) =>
  user.mfa_enabled ? t('Password and second factor') : user.has_password ? t('Password') : t('No password yet');

/** @param {Json} user @param {() => unknown} reload */
function showUser(user, reload) {
  const path = `/v1/users/${user.id}`;
  const name = userName(user.id);
  const changed = () => {
    closeDialogs();
    return reload();
  };
  const resetFactor = () =>
    formDialog({
      title: t('Remove the second factor?'),
      lead: t('Do this only once you are sure that it is {name} who asks.', { name }),
      submit: t('Remove'),
      danger: true,
      done: t('Done.'),
      onSubmit: () => remove(`${path}/mfa`).then(changed),
    });
  const content = [
    h('h3.subject', name),
    h(
      'div.row',
      button(t('Edit'), () => editUser(user, changed), { kind: 'primary' }),
      user.status === 'active' && button(t('Invite'), () => invite(user.id)),
      button(t('Limits'), () => editLimits(`${path}/limits`, t('Limits for {name}', { name }))),
      user.mfa_enabled && button(t('Remove second factor'), resetFactor),
    ),
    facts([
      [t('E-mail'), user.email],
      [t('Role'), term(user.role)],
      user.permissions.length > 0 && [t('Extra permissions'), user.permissions.map(permissionName).join('; ')],
      [t('Access level'), badge(user.access_level)],
      [t('Status'), badge(user.status)],
      [t('Signs in with'), signInMethod(user)],
    ]),
    h('h3', t('Sessions')),
    sessionList(user.id),
    personalData(path, name, changed),
  ];
  dialog(t('User'), content, 'drawer');
}

export function userList() {
  const filter = filters([{ name: 'words', label: t('Search'), type: 'search' }], () => list.reload());
  const list = remote(async (reload) => {
    const words = filter.read().words?.toLowerCase() ?? '';
    const users = (await loadUsers()).filter(
      (user) => !user.erased_at && `${user.name} ${user.email}`.toLowerCase().includes(words),
    );
    if (!users.length) return nothingMatches();
    return table(
      [
        [t('User'), (user) => twoLines(userName(user.id), user.name && user.email)],
        [t('Role'), (user) => term(user.role)],
        [t('Access level'), (user) => badge(user.access_level)],
        [t('Status'), (user) => badge(user.status)],
        [
          t('Last sign-in'),
          (user) =>
            user.last_login_at
              ? dateTime(user.last_login_at)
              : h('span.muted', user.has_password ? t('Never') : t('No password yet')),
        ],
      ],
      users,
      (user) => showUser(user, reload),
    );
  });
  const add =
    session.me.tenant_type !== 'consumer' &&
    button(t('Add a user'), () => editUser(undefined, list.reload), { kind: 'primary', icon: 'plus' });
  return [toolbar(filter.node, add), list];
}
