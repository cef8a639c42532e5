/** @import {Json} from '../../core/types.js' */
import { patch } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { date, money, month, number } from '../../core/format.js';
import { t, termOptions } from '../../core/i18n.js';
import { isRoot } from '../../core/session.js';
import { dialog, formDialog } from '../../ui/dialogs.js';
import { badge, button, empty, facts, twoLines } from '../../ui/parts.js';
import { pagedTable, table } from '../../ui/tables.js';

/** A status only moves forward, and the last two are final. */
const STATUSES = ['sending', 'open', 'past_due', 'uncollectible', 'paid', 'void'];

/** @param {Json} invoice */
const total = (invoice) => money(invoice.amount_cents / 100, invoice.currency);

/** @param {Json} invoice */
function showInvoice(invoice) {
  const lines = table(
    [
      [t('Model'), (line) => twoLines(line.model, line.provider)],
      [t('Requests'), (line) => number(line.requests), 'number'],
      [t('Tokens'), (line) => number(line.input_tokens + line.output_tokens), 'number'],
      [t('Amount'), (line) => money(line.amount_cents / 100, invoice.currency), 'number'],
    ],
    invoice.lines,
  );
  const summary = facts([
    [t('Status'), badge(invoice.status)],
    [t('Issued'), date(invoice.created_at)],
    [t('Total'), h('strong', total(invoice))],
  ]);
  dialog(
    t('Invoice for {month}', { month: month(invoice.period_start) }),
    [summary, invoice.lines.length ? lines : h('p.muted', t('No calls in this month'))],
    'drawer',
  );
}

/** @param {string} path */
export function invoiceList(path) {
  /** @param {Json} invoice */
  const changeStatus = (invoice) =>
    formDialog({
      title: t('Change status'),
      lead: t('A status only moves forward. Paid and void are final.'),
      fields: [
        {
          name: 'status',
          label: t('Status'),
          type: 'select',
          required: true,
          options: termOptions(STATUSES.slice(STATUSES.indexOf(invoice.status) + 1)),
        },
      ],
      submit: t('Save'),
      onSubmit: (values) => patch(`${path}/${invoice.id}`, values).then(list.reload),
    });
  const list = pagedTable({
    path,
    columns: [
      [t('Month'), (invoice) => month(invoice.period_start)],
      [t('Issued'), (invoice) => date(invoice.created_at)],
      [t('Status'), (invoice) => badge(invoice.status)],
      [t('Total'), total, 'number'],
      isRoot() && [
        t('Actions'),
        (invoice) =>
          !['paid', 'void'].includes(invoice.status) &&
          button(t('Change status'), () => changeStatus(invoice), { kind: 'quiet' }),
        'actions',
      ],
    ],
    open: showInvoice,
    whenEmpty: () =>
      empty(
        'document',
        t('No invoices yet'),
        t('An invoice is made when a month is closed, for the calls on the operator’s provider keys.'),
      ),
  });
  return list;
}
