/** @import {Child, Json} from '../../core/types.js' */
import { get } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { dateTime } from '../../core/format.js';
import { t, term } from '../../core/i18n.js';
import { userName } from '../../core/session.js';
import { dialog } from '../../ui/dialogs.js';
import { button, facts, notice, remote, twoLines } from '../../ui/parts.js';
import { personalData } from '../privacy/subjects.js';
import { actionButtons, deleteRecord, editRecord, restoreRecord } from './changes.js';
import { inReadingOrder, recordName, shownValue } from './values.js';

/** @param {Json} entity @param {Json} record @param {() => unknown} changed */
function actions(entity, record, changed) {
  const mayDelete = entity.may.includes('delete');
  if (record.is_deleted) return [mayDelete && button(t('Restore'), () => restoreRecord(entity, record, changed))];
  const isEditable =
    !entity.frozen_in.includes(record.status) &&
    Object.values(entity.fields).some((field) => !field.fixed && !field.managed);
  return [
    entity.may.includes('write') &&
      isEditable &&
      button(t('Edit'), () => editRecord(entity, record, changed), { kind: 'primary' }),
    ...actionButtons(entity, record, changed),
    mayDelete && button(t('Delete'), () => deleteRecord(entity, record, changed), { kind: 'danger' }),
  ];
}

/** @param {Json} entity @param {string} id @param {() => unknown} onChange */
export function showRecord(entity, id, onChange) {
  const path = `/v1/entities/${entity.name}/${id}`;
  const content = remote(async (reload) => {
    const record = await get(path, { expand: true, deleted: 'include' });
    const changed = () => Promise.all([reload(), onChange()]);
    const name = recordName(entity, record);
    /** @type {[string, Child][]} */
    const values = inReadingOrder(entity.fields, entity.label).map(([key, field]) => [
      term(key),
      shownValue(record[key], field, record.labels, key),
    ]);
    for (const [key, field] of Object.entries(entity.custom_fields))
      values.push([field.label ?? field.description ?? term(key), shownValue(record.custom_fields[key], field)]);
    const isPersonal = Object.values(entity.fields).some((field) => field.class);
    return [
      h('h3.subject', name),
      record.is_deleted && notice('warn', t('This record has been deleted.')),
      h('div.row', actions(entity, record, changed)),
      facts([
        ...values,
        [t('Created'), twoLines(dateTime(record.created_at), record.created_by && userName(record.created_by))],
        record.updated_at && [
          t('Last changed'),
          twoLines(dateTime(record.updated_at), record.updated_by && userName(record.updated_by)),
        ],
      ]),
      isPersonal && personalData(path, name, changed),
    ];
  });
  dialog(term(entity.name), content, 'drawer');
}
