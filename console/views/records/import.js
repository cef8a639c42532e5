// An import is always checked first, and stored only on a second click.
/** @import {Json} from '../../core/types.js' */
import { upload } from '../../core/api.js';
import { fill, h } from '../../core/dom.js';
import { NOTHING } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { dialog } from '../../ui/dialogs.js';
import { form } from '../../ui/forms.js';
import { button, notice, toast } from '../../ui/parts.js';
import { table } from '../../ui/tables.js';

/** @param {Json} report */
const problems = (report) => [
  notice('bad', t('Nothing was imported. Problems to mend in the file: {error_count}.', report)),
  table(
    [
      [t('Row'), (error) => error.row],
      [t('Field'), (error) => (error.field ? term(error.field) : NOTHING)],
      [t('Problem'), (error) => error.message.replace(`${error.field}: `, '')],
    ],
    report.errors,
  ),
];

/** @param {Json} entity @param {() => unknown} onChange */
export function importRecords(entity, onChange) {
  const path = `/v1/entities/${entity.name}/import`;
  const outcome = h('div.stack');

  /** @param {Json} values */
  async function store(values) {
    const report = await upload(path, values);
    if (report.error_count) return fill(outcome, problems(report));
    node.close();
    toast(
      'change_count' in report
        ? t('Sent for approval. Nothing changes until someone approves it.')
        : t('Records imported: {created}.', report),
    );
    onChange();
  }

  /** @param {Json} values */
  async function check(values) {
    const report = await upload(path, { ...values, dry_run: true });
    fill(
      outcome,
      report.ignored_columns?.length > 0 &&
        notice('warn', t('Columns left out: {names}.', { names: report.ignored_columns.join(', ') })),
      report.error_count
        ? problems(report)
        : [
            notice('good', t('The file is fine. Rows to import: {rows}.', report)),
            h(
              'div.form-actions',
              button(t('Import now'), () => store(values), { kind: 'primary' }),
            ),
          ],
    );
    outcome.scrollIntoView({ block: 'nearest' });
  }

  const columns = Object.entries(entity.fields)
    .filter(([, field]) => field.required && !field.managed)
    .map(([name]) => name);
  const options = form({
    layout: 'columns',
    fields: [
      {
        name: 'file',
        label: t('CSV or Excel file'),
        type: 'file',
        required: true,
        hint: columns.length ? t('It needs these columns: {names}.', { names: columns.join(', ') }) : null,
      },
      { name: 'sheet', label: t('Sheet'), attributes: { placeholder: t('Automatic') } },
      {
        name: 'decimal',
        label: term('decimal'),
        type: 'select',
        blank: t('Automatic'),
        options: termOptions(['comma', 'point']),
      },
      {
        name: 'date_order',
        label: term('date_order'),
        type: 'select',
        blank: t('Automatic'),
        options: termOptions(['dmy', 'mdy']),
      },
      { name: 'ignore_unknown_columns', label: t('Leave out unknown columns'), type: 'checkbox' },
    ],
    submit: t('Check the file'),
    onSubmit: check,
  });
  options.addEventListener('input', () => fill(outcome));
  const node = dialog(
    t('Import into {name}', { name: term(entity.name) }),
    [h('p.muted', t('All the rows are imported, or none. An import only adds records.')), options, outcome],
    'wide',
  );
}
