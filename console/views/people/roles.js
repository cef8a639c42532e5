/** @import {Json} from '../../core/types.js' */
import { listAll, patch, post, remove } from '../../core/api.js';
import { each, h } from '../../core/dom.js';
import { t, term } from '../../core/i18n.js';
import { dialog, formDialog } from '../../ui/dialogs.js';
import { button, remote, toolbar, twoLines } from '../../ui/parts.js';
import { table } from '../../ui/tables.js';
import { permissionName, permissionsField } from './permissions.js';

/** @param {Json | undefined} role @param {() => unknown} onChange */
const editRole = (role, onChange) =>
  formDialog({
    title: role ? t('Edit {name}', role) : t('New role'),
    wide: true,
    fields: [
      !role && { name: 'name', label: t('Name'), required: true },
      {
        name: 'categories',
        label: t('Document categories'),
        type: 'words',
        value: role?.categories,
        hint: t('Separated by commas. Leave it empty for all.'),
      },
      permissionsField(t('Permissions'), role?.permissions ?? []),
    ],
    submit: t('Save'),
    done: t('Saved.'),
    onSubmit: (values) => (role ? patch(`/v1/roles/${role.id}`, values) : post('/v1/roles', values)).then(onChange),
  });

/** @param {Json} role @param {() => unknown} onChange */
const deleteRole = (role, onChange) =>
  formDialog({
    title: t('Delete “{name}”?', role),
    lead: t('Only a role that nobody holds can be deleted.'),
    submit: t('Delete'),
    danger: true,
    done: t('Deleted.'),
    onSubmit: () => remove(`/v1/roles/${role.id}`).then(onChange),
  });

export function roleList() {
  const list = remote(async (reload) =>
    table(
      [
        [t('Role'), (role) => twoLines(term(role.name), role.built_in ? t('Built in') : t('Your own'))],
        [t('Document categories'), (role) => role.categories?.join(', ') ?? t('All')],
        [t('Permissions'), (role) => role.permissions.length, 'number'],
        [
          t('Actions'),
          (role) =>
            !role.built_in && [
              button(t('Edit'), () => editRole(role, reload), { kind: 'quiet' }),
              button(t('Delete'), () => deleteRole(role, reload), { kind: 'quiet' }),
            ],
          'actions',
        ],
      ],
      await listAll('/v1/roles'),
      (role) =>
        dialog(
          term(role.name),
          h(
            'ul.bullets',
            each(role.permissions, (permission) => h('li', permissionName(permission))),
          ),
          'drawer',
        ),
    ),
  );
  return [
    toolbar(
      h('p.muted', t('Open a role to see what it may do.')),
      button(t('New role'), () => editRole(undefined, list.reload), { kind: 'primary', icon: 'plus' }),
    ),
    list,
  ];
}
