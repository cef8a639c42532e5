// Makes a form's fields from a pack's declaration.
/** @import {Control, Field, Json} from '../../core/types.js' */
import { get } from '../../core/api.js';
import { debounced, each, fill, h } from '../../core/dom.js';
import { dateTime } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { entityNamed } from '../../core/session.js';
import { control, group, repeated, withoutNulls } from '../../ui/forms.js';
import { described, inReadingOrder, recordName } from './values.js';

/** @type {Record<string, string>} */
const INPUTS = {
  text: 'textarea',
  email: 'email',
  integer: 'number',
  number: 'number',
  money: 'decimal',
  boolean: 'checkbox',
  date: 'date',
  datetime: 'datetime-local',
  enum: 'select',
  json: 'json',
  object: 'json',
};

/** A choice among another entity's records, with a search box once they do not all fit.
 * @param {Field} field @param {Json} entity @returns {Control} */
function referencePicker(field, entity) {
  const picker = control({ ...field, type: 'select', blank: t('Choose…') });
  const select = /** @type {HTMLSelectElement} */ (picker.node.querySelector('select'));
  const search = /** @type {HTMLInputElement} */ (
    h('input', {
      type: 'search',
      hidden: true,
      placeholder: t('Search'),
      'aria-label': t('Search in {name}', { name: term(entity.name) }),
    })
  );
  async function load() {
    const page = await get(`/v1/entities/${entity.name}`, { limit: 200, q: search.value.trim(), order: 'desc' });
    const chosen = select.selectedOptions[0];
    const options = each(page.data, (record) =>
      h(
        'option',
        { value: record.id, selected: record.id === chosen.value },
        recordName(entity, record),
        entity.history && ` · ${dateTime(record.created_at)}`,
      ),
    );
    const isMissing = chosen.value && !options.some((option) => option.hasAttribute('selected'));
    fill(select, select.options[0], isMissing && chosen, options);
    select.value = chosen.value;
    if (page.has_more) search.hidden = false;
  }
  const reload = () => load().catch(() => picker.node.append(h('small.problem', t('This could not be loaded'))));
  search.addEventListener('input', debounced(reload));
  select.before(search);
  reload();
  return picker;
}

/** @param {string} pack @param {Field} field @param {Json} declared @returns {Control} */
function nested(pack, { label, value, required }, declared) {
  // An optional object may be left empty, whatever it needs once it is begun.
  const inner = inReadingOrder(declared).map(([name, field]) => {
    const made = formField(pack, name, required ? field : { ...field, required: false }, value?.[name]);
    return Object.keys(field.entity_by_type).length ? { ...made, control: byType(made, field.entity_by_type) } : made;
  });

  /** An id whose entity follows the object's `type`. @param {Field} field @param {Json} entities @returns {Control} */
  function byType(field, entities) {
    const node = h('div');
    let current = control(field);
    /** @param {string} type @param {string} [id] */
    const show = (type, id) => {
      const entity = entityNamed(entities[type]);
      current = entity ? referencePicker({ ...field, value: id }, entity) : control({ ...field, value: id });
      fill(node, current.node);
      node.hidden = !entities[type] && !id;
    };
    show(value?.type, field.value);
    queueMicrotask(() =>
      fields.node.querySelector('[name=type]')?.addEventListener('change', () => show(fields.read().type)),
    );
    return { node, read: () => current.read() };
  }

  const fields = group(inner, 'columns');
  const read = () => {
    const given = withoutNulls(fields.read());
    return Object.keys(given).length ? given : null;
  };
  return { node: h('fieldset', h('legend', label), fields.node), read };
}

/** @param {string} pack @param {string} name @param {Json} declared @param {any} value @returns {Field} */
export function formField(pack, name, declared, value) {
  const { type, min, max } = declared;
  /** @type {Field} */
  const field = {
    name,
    label: declared.label ?? term(name),
    type: INPUTS[type] ?? 'text',
    value: value === undefined && declared.default !== 'now' ? declared.default : value,
    required: declared.required && type !== 'boolean',
    hint: described(pack, declared),
    attributes: { min, max, step: ['number', 'money'].includes(type) && 'any' },
  };
  if (type === 'enum') return { ...field, options: termOptions(declared.values), blank: t('Choose…') };
  const target = type === 'reference' && entityNamed(declared.entity);
  if (target) return { ...field, control: referencePicker(field, target) };
  if (type === 'object' && Object.keys(declared.fields).length)
    return { ...field, control: nested(pack, field, declared.fields) };
  if (type !== 'list') return field;
  const item = (/** @type {any} */ one) =>
    control(formField(pack, name, { ...declared.items, required: true, label: t('Item') }, one));
  return {
    ...field,
    control: repeated({ label: field.label, add: t('Add an item'), values: field.value ?? [], item }),
  };
}

/** @param {Json} entity @param {Json} [record] @returns {Field[]} */
export function recordFields(entity, record) {
  const fields = inReadingOrder(entity.fields, entity.label)
    .filter(([, field]) => !field.managed && !(record && field.fixed))
    .map(([name, field]) => formField(entity.pack, name, field, record?.[name]));
  const custom = Object.entries(entity.custom_fields).map(([name, field]) =>
    formField(entity.pack, name, { ...field, label: field.label ?? field.description }, record?.custom_fields[name]),
  );
  if (!custom.length) return fields;
  const own = group(
    custom.map((field) => ({ ...field, hint: null })),
    'columns',
  );
  const node = h('fieldset', h('legend', term('custom_fields')), own.node);
  return [...fields, { name: 'custom_fields', label: '', control: { node, read: own.read } }];
}
