/** @import {Column, Json} from '../../core/types.js' */
import { download, withQuery } from '../../core/api.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { filters } from '../../ui/forms.js';
import { button, empty, nothingMatches, page, toolbar } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { actionButtons, editRecord } from './changes.js';
import { showRecord } from './details.js';
import { importRecords } from './import.js';
import { described, inReadingOrder, isShort, recordName, shownValue } from './values.js';

/** The name, the four short fields that these records use most, and the status. Sensitive values wait until a record is opened.
 * @param {Json} entity @param {Json[]} records @returns {Column[]} */
function columnsOf(entity, records) {
  /** @param {[string, Json]} entry */
  const uses = ([name]) => records.filter((record) => record[name] !== null).length;
  const short = inReadingOrder(entity.fields, entity.label).filter(
    ([name, field]) =>
      ![entity.label, 'status'].includes(name) &&
      isShort(field) &&
      field.class !== 'sensitive' &&
      (!field.managed || field.type !== 'string'),
  );
  const shown = short
    .filter(uses)
    .sort((a, b) => uses(b) - uses(a))
    .slice(0, 4);
  if (entity.fields.status && entity.label !== 'status') shown.push(['status', entity.fields.status]);
  /** @type {Column[]} */
  const columns = shown.map(([name, field]) => [
    term(name),
    (record) => shownValue(record[name], field, record.labels, name),
    ['money', 'number', 'integer'].includes(field.type) ? 'number' : field.type === 'date' ? 'nowrap' : undefined,
  ]);
  return [[entity.label ? term(entity.label) : t('Record'), (record) => recordName(entity, record)], ...columns];
}

/** @param {Json} entity */
export function recordList(entity) {
  const path = `/v1/entities/${entity.name}`;
  const mayWrite = entity.may.includes('write');
  const reload = () => list.reload();
  const filter = filters(
    [
      { name: 'q', label: t('Search'), type: 'search' },
      entity.fields.status?.type === 'enum' && {
        name: 'status',
        label: t('Status'),
        type: 'select',
        blank: t('All'),
        options: termOptions(entity.fields.status.values),
      },
      {
        name: 'deleted',
        label: t('Show'),
        type: 'select',
        blank: t('Current records'),
        options: [['only', t('Deleted records')]],
      },
    ],
    reload,
  );
  const list = pagedTable({
    path,
    query: () => ({ ...filter.read(), expand: true }),
    columns: (records) => columnsOf(entity, records),
    open: (record) => showRecord(entity, record.id, reload),
    whenEmpty: () =>
      Object.values(filter.read()).some(Boolean)
        ? nothingMatches()
        : empty(
            'table',
            t('No records yet'),
            mayWrite ? t('Add one, or import a spreadsheet.') : t('They will appear here once someone adds them.'),
          ),
  });
  const actions = [
    button(t('Export'), () => download(withQuery(`${path}/export`, filter.read()), `${entity.name}.csv`)),
    mayWrite && button(t('Import'), () => importRecords(entity, reload)),
    mayWrite && button(t('New record'), () => editRecord(entity, undefined, reload), { kind: 'primary', icon: 'plus' }),
  ];
  return page(
    { title: term(entity.name), lead: described(entity.pack, entity), actions, back: ['records', t('Records')] },
    toolbar(filter.node, actionButtons(entity, null, reload)),
    list,
  );
}
