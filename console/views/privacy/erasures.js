/** @import {Json} from '../../core/types.js' */
import { post } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { dateTime } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { can, loadUsers, userName } from '../../core/session.js';
import { formDialog } from '../../ui/dialogs.js';
import { badge, button, empty, toolbar } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { userField } from './choose-user.js';
import { confirmErasure, eraseSubject, showCertificate, subjectName } from './subjects.js';

export function erasureList() {
  /** The erased name must leave this page too. @returns {Promise<void>} */
  async function changed() {
    if (can('user.manage')) await loadUsers();
    await list.reload();
  }
  const create = async () =>
    formDialog({
      title: t('Erase a person'),
      lead: t('For someone who is only a record, open that record instead.'),
      fields: [await userField()],
      submit: t('Continue'),
      onSubmit: ({ user_id: id }) => eraseSubject(`/v1/users/${id}`, userName(id), changed),
    });
  /** @param {Json} erasure */
  const confirm = (erasure) =>
    confirmErasure({ route: `/v1/erasures/${erasure.id}/confirm`, name: subjectName(erasure) }, changed);
  /** @param {Json} erasure */
  const actions = (erasure) =>
    erasure.status === 'pending' && [
      button(t('Reject'), () => post(`/v1/erasures/${erasure.id}/reject`).then(changed), { kind: 'quiet' }),
      button(t('Confirm'), () => confirm(erasure), { kind: 'danger' }),
    ];
  const list = pagedTable({
    path: '/v1/erasures',
    columns: [
      [t('Whose data'), subjectName],
      [t('Status'), (erasure) => badge(erasure.status)],
      [t('Asked by'), (erasure) => userName(erasure.requested_by)],
      [t('When'), (erasure) => dateTime(erasure.created_at), 'nowrap'],
      [t('Actions'), actions, 'actions'],
    ],
    open: showCertificate,
    whenEmpty: () =>
      empty('shield', t('No erasures'), t('When people ask to be forgotten, their requests appear here.')),
  });
  return [
    toolbar(
      h('p.muted', t('Each erasure ends with a certificate of what was found and removed.')),
      button(t('Erase a person'), create, { kind: 'danger' }),
    ),
    list,
  ];
}
