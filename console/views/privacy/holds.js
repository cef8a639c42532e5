/** @import {Json} from '../../core/types.js' */
import { post, remove } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { date } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { userName } from '../../core/session.js';
import { formDialog } from '../../ui/dialogs.js';
import { withoutNulls } from '../../ui/forms.js';
import { badge, button, empty, toolbar } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { userField } from './choose-user.js';

export function holdList() {
  const create = async () =>
    formDialog({
      title: t('Place a hold'),
      fields: [{ name: 'reason', label: t('Reason'), required: true }, await userField(t('The whole organisation'))],
      submit: t('Place a hold'),
      onSubmit: (values) => post('/v1/legal-holds', withoutNulls(values)).then(list.reload),
    });
  /** @param {Json} hold */
  const release = (hold) =>
    formDialog({
      title: t('Release this hold?'),
      lead: t('What it kept past its period is deleted within the hour.'),
      submit: t('Release'),
      danger: true,
      onSubmit: () => remove(`/v1/legal-holds/${hold.id}`).then(list.reload),
    });
  const list = pagedTable({
    path: '/v1/legal-holds',
    columns: [
      [t('Reason'), (hold) => hold.reason],
      [t('Whose data'), (hold) => (hold.user_id ? userName(hold.user_id) : t('The whole organisation'))],
      [t('Status'), (hold) => badge(hold.released_at ? 'released' : 'active')],
      [t('Created'), (hold) => date(hold.created_at), 'nowrap'],
      [
        t('Actions'),
        (hold) => !hold.released_at && button(t('Release'), () => release(hold), { kind: 'quiet' }),
        'actions',
      ],
    ],
    whenEmpty: () =>
      empty('shield', t('No legal holds'), t('Place one when a dispute or an inquiry needs data to be kept.')),
  });
  return [
    toolbar(
      h('p.muted', t('A hold stops retention and erasure for those it covers.')),
      button(t('Place a hold'), create, { kind: 'primary', icon: 'plus' }),
    ),
    list,
  ];
}
