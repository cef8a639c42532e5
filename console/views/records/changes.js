// The dialogs that change records.
/** @import {Json} from '../../core/types.js' */
import { patch, post, remove, upload } from '../../core/api.js';
import { t, term } from '../../core/i18n.js';
import { can } from '../../core/session.js';
import { dialog, formDialog } from '../../ui/dialogs.js';
import { group, withoutNulls } from '../../ui/forms.js';
import { button, facts, notice, toast } from '../../ui/parts.js';
import { formField, recordFields } from './fields.js';
import { described, inReadingOrder, recordName, shownValue } from './values.js';

/** What an action did to many records. @param {Json} report */
function batchReport({ data, errors, has_more: hasMore }) {
  const waiting = data.filter((/** @type {Json} */ one) => one.status === 'pending_approval').length;
  return [
    facts([
      [t('Carried out'), data.length - waiting],
      [t('Sent for approval'), waiting],
      errors?.length > 0 && [t('Problem'), shownValue(errors)],
    ]),
    hasMore && notice('info', t('There are more. Run it again for the rest.')),
  ];
}

/** A write answers with the record, an approval to wait for, or an action's report. @param {Json} reply @param {string} done */
function tell(reply, done) {
  if ('change_count' in reply) toast(t('Sent for approval. Nothing changes until someone approves it.'));
  else if ('version' in reply || !Object.keys(reply).length) toast(done);
  else if (Array.isArray(reply.data)) dialog(t('Result'), batchReport(reply));
  else dialog(t('Result'), facts(Object.entries(reply).map(([name, value]) => [term(name), shownValue(value)])));
}

/** @param {Json} entity @param {Json | undefined} record @param {() => unknown} onChange */
export function editRecord(entity, record, onChange) {
  const path = `/v1/entities/${entity.name}`;
  const fields = group(recordFields(entity, record), 'columns');
  // Only what was edited is sent: an input holds a time less exactly than the server does.
  const before = fields.read();
  formDialog({
    title: record
      ? t('Edit {name}', { name: recordName(entity, record) })
      : t('New record in {name}', { name: term(entity.name) }),
    wide: true,
    fields: [{ name: 'values', label: '', control: fields }],
    submit: t('Save'),
    async onSubmit({ values }) {
      const edited = Object.entries(values).filter(
        ([name, value]) => JSON.stringify(value) !== JSON.stringify(before[name]),
      );
      if (record && !edited.length) return;
      const reply = record
        ? await patch(`${path}/${record.id}`, { ...Object.fromEntries(edited), version: record.version })
        : await post(path, withoutNulls(values));
      tell(reply, t('Saved.'));
      onChange();
    },
  });
}

/** @param {Json} entity @param {Json} record @param {() => unknown} onChange */
export const deleteRecord = (entity, record, onChange) =>
  formDialog({
    title: t('Delete “{name}”?', { name: recordName(entity, record) }),
    lead: t('It can be restored from the deleted records.'),
    submit: t('Delete'),
    danger: true,
    async onSubmit() {
      tell(await remove(`/v1/entities/${entity.name}/${record.id}`), t('Deleted.'));
      onChange();
    },
  });

/** @param {Json} entity @param {Json} record @param {() => unknown} onChange */
export async function restoreRecord(entity, record, onChange) {
  tell(await post(`/v1/entities/${entity.name}/${record.id}/restore`), t('Restored.'));
  onChange();
}

/** Buttons for the actions that the user may run now: on this record, or with none on the collection.
 * @param {Json} entity @param {Json | null} record @param {() => unknown} onChange */
export function actionButtons(entity, record, onChange) {
  if (!entity.may.includes('write')) return [];
  /** @param {Json} action */
  const applies = (action) =>
    can(...action.needs) &&
    (record
      ? action.on === 'record' && (!action.from.length || action.from.includes(record.status))
      : action.on === 'collection');

  /** @param {string} name @param {Json} action */
  const run = (name, action) =>
    formDialog({
      title: record ? `${term(name)}: ${recordName(entity, record)}` : term(name),
      lead: described(entity.pack, action),
      fields: inReadingOrder(action.arguments).map(([argument, field]) =>
        action.file && argument === 'file_id'
          ? { name: 'file', label: t('File'), type: 'file', required: field.required }
          : formField(entity.pack, argument, field, undefined),
      ),
      submit: t('Confirm'),
      async onSubmit(values) {
        const path = ['/v1/entities', entity.name, record?.id, name].filter(Boolean).join('/');
        tell(await (values.file ? upload(path, values) : post(path, withoutNulls(values))), t('Done.'));
        onChange();
      },
    });
  return Object.entries(entity.actions)
    .filter(([, action]) => applies(action))
    .map(([name, action]) => button(term(name), () => run(name, action)));
}
