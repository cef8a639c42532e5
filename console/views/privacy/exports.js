/** @import {Json} from '../../core/types.js' */
import { download, remove } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { bytes, dateTime } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { session } from '../../core/session.js';
import { formDialog } from '../../ui/dialogs.js';
import { badge, button, empty, toolbar } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { userField } from './choose-user.js';
import { exportSubject, subjectName } from './subjects.js';

export function exportList() {
  const create = async () =>
    formDialog({
      title: t('New export'),
      lead: t('For someone who is only a record, open that record instead.'),
      fields: [await userField(session.me.access_level === 'confidential' && !session.me.categories ? t('The whole organisation') : undefined)],
      submit: t('Export'),
      onSubmit: ({ user_id: id }) => exportSubject(id ? `/v1/users/${id}` : '/v1/tenant').then(list.reload),
    });
  /** @param {Json} made */
  const actions = ({ id, status }) => [
    status === 'ready' &&
      button(t('Download'), () => download(`/v1/exports/${id}/content`, `portaria-export-${id}.zip`), {
        kind: 'quiet',
      }),
    button(t('Delete'), () => remove(`/v1/exports/${id}`).then(list.reload), { kind: 'quiet' }),
  ];
  /** @type {ReturnType<typeof pagedTable>} */
  const list = pagedTable({
    path: '/v1/exports',
    columns: [
      [t('Whose data'), subjectName],
      [t('Status'), (made) => badge(made.status)],
      [t('Size'), (made) => bytes(made.size_bytes), 'number'],
      [t('Expires'), (made) => dateTime(made.expires_at), 'nowrap'],
      [t('Actions'), actions, 'actions'],
    ],
    whenEmpty: () => empty('download', t('No exports'), t('Those that you make are kept here for a few days.')),
  });
  return [
    toolbar(
      h('p.muted', t('A zip of all that is held about a person, or about the organisation.')),
      button(t('New export'), create, { kind: 'primary', icon: 'plus' }),
    ),
    list,
  ];
}
