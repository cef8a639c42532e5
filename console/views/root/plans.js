/** @import {Json} from '../../core/types.js' */
import { patch, post } from '../../core/api.js';
import { date } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { formDialog } from '../../ui/dialogs.js';
import { button, empty, page } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { limitsField, limitSummary } from '../usage/limits.js';

export function plansView() {
  /** @param {Json} [plan] */
  const edit = (plan) =>
    formDialog({
      title: plan ? t('Edit {name}', plan) : t('New plan'),
      lead: t('A change holds at once for every tenant on the plan.'),
      wide: true,
      fields: [!plan && { name: 'name', label: t('Name'), required: true }, limitsField(plan?.limits ?? {})],
      submit: t('Save'),
      done: t('Saved.'),
      onSubmit: (values) =>
        (plan ? patch(`/admin/plans/${plan.id}`, values) : post('/admin/plans', values)).then(list.reload),
    });
  const list = pagedTable({
    path: '/admin/plans',
    columns: [
      [t('Plan'), (plan) => plan.name],
      [t('Limits'), (plan) => limitSummary(plan.limits)],
      [t('Created'), (plan) => date(plan.created_at), 'nowrap'],
    ],
    open: edit,
    whenEmpty: () => empty('chart', t('No plans yet'), t('A tenant with no plan has no limits.')),
  });
  return page(
    {
      title: t('Plans'),
      lead: t('Named sets of limits that tenants share.'),
      actions: button(t('New plan'), edit, { kind: 'primary', icon: 'plus' }),
    },
    list,
  );
}
