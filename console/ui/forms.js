/** @import {Child, Control, Field, Json} from '../core/types.js' */
import { explain } from '../core/api.js';
import { debounced, fill, h, uniqueId } from '../core/dom.js';
import { t } from '../core/i18n.js';
import { notice } from './parts.js';

/** @typedef {(Field | false)[]} Fields A field that does not apply is `false`. */

/** A time as a `datetime-local` input wants it. @param {string} time */
function localTime(time) {
  const moment = new Date(time);
  return new Date(moment.getTime() - moment.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

/** A list that was typed as one text. @param {string} text @param {string} separator */
export const itemsOf = (text, separator) =>
  text
    .split(separator)
    .map((item) => item.trim())
    .filter(Boolean);

/** The types whose value is not the text in the input.
 * @type {Record<string, {tag?: string, attributes?: Json, show?: (value: any) => string, parse?: (text: string) => any}>} */
const TYPES = {
  number: { parse: Number },
  decimal: { attributes: { type: 'number', step: 'any' } },
  'datetime-local': { show: localTime, parse: (text) => new Date(text).toISOString() },
  textarea: { tag: 'textarea', attributes: { rows: 3 } },
  json: {
    tag: 'textarea',
    attributes: { rows: 4, class: 'mono' },
    show: (value) => JSON.stringify(value, null, 2),
    parse: JSON.parse,
  },
  words: { attributes: { type: 'text' }, show: (words) => words.join(', '), parse: (text) => itemsOf(text, ',') },
  select: { tag: 'select' },
};

/** A labelled input. Left empty, it reads as null. @param {Field} field @returns {Control} */
export function control(field) {
  if (field.control) return field.control;
  const { name, label, type = 'text', value, required, hint } = field;
  const { tag = 'input', attributes, show = String, parse } = TYPES[type] ?? {};
  const id = uniqueId();
  const own = { id, name, required, type: tag === 'input' && type, 'aria-describedby': hint && `${id}-hint` };
  const input = /** @type {HTMLInputElement} */ (h(tag, { ...own, ...attributes, ...field.attributes }));
  const help = hint && h('small.muted', { id: `${id}-hint` }, hint);
  const hasValue = value !== null && value !== undefined;

  if (type === 'checkbox') {
    input.checked = Boolean(value);
    return { node: h('div.field', h('label.check', input, label), help), read: () => input.checked };
  }
  if (type === 'select') {
    const options = [...(field.options ?? [])];
    // A value that is not on offer must survive an edit of the other fields.
    if (hasValue && !options.some(([option]) => option === value)) options.push([value, value]);
    if (field.blank || !hasValue) options.unshift(['', field.blank ?? t('Choose…')]);
    fill(
      input,
      options.map(([option, text]) => h('option', { value: option }, text)),
    );
  }
  if (hasValue) input.value = show(value);
  if (type === 'json')
    input.addEventListener('input', () =>
      input.setCustomValidity(isJson(input.value) ? '' : t('This is not valid JSON.')),
    );

  const read = () => {
    if (type === 'file') return input.files?.[0] ?? null;
    const text = type === 'password' ? input.value : input.value.trim();
    return text === '' ? null : parse ? parse(text) : text;
  };
  return {
    node: h('div.field', { class: required ? 'required' : null }, h('label', { for: id }, label), input, help),
    read,
  };
}

/** @param {string} text */
function isJson(text) {
  try {
    JSON.parse(text.trim() || 'null');
    return true;
  } catch {
    return false;
  }
}

/** Several fields, read as one object. @param {Fields} fields @returns {Control} */
export function group(fields, layout = 'fields') {
  const controls = fields.filter((field) => field !== false).map((field) => ({ name: field.name, ...control(field) }));
  return {
    node: h(
      'div',
      { class: layout },
      controls.map(({ node }) => node),
    ),
    read: () => Object.fromEntries(controls.map(({ name, read }) => [name, read()])),
  };
}

/** A row of fields that take effect as they change. @param {Fields} fields @param {() => void} onChange */
export function filters(fields, onChange) {
  const row = group(fields, 'filters');
  row.node.addEventListener('input', debounced(onChange));
  return row;
}

/** A list whose items can be added and removed.
 * @param {{label: string, add: string, values: any[], item: (value: any) => Control}} list @returns {Control} */
export function repeated({ label, add, values, item }) {
  /** @type {Set<Control>} */
  const items = new Set();
  const rows = h('div.stack');
  const append = (/** @type {any} */ value) => {
    const made = item(value);
    const onclick = () => {
      items.delete(made);
      row.remove();
      adder.focus();
      rows.dispatchEvent(new Event('input', { bubbles: true }));
    };
    const row = h('div.repeated', made.node, h('button.button.quiet', { type: 'button', onclick }, t('Remove')));
    items.add(made);
    rows.append(row);
    return row;
  };
  const adder = h('button.button', { type: 'button', onclick: () => focusFirstField(append(undefined)) }, add);
  values.forEach(append);
  return {
    node: h('fieldset', h('legend', label), rows, h('div', adder)),
    read: () => [...items].map((made) => made.read()),
  };
}

/** @param {Element} within */
export const focusFirstField = (within) =>
  /** @type {HTMLElement | null} */ (within.querySelector('input, select, textarea'))?.focus();

/** @param {Json} values */
export const withoutNulls = (values) =>
  Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null));

/** @typedef {{fields: Fields, submit: string, onSubmit: (values: Json) => unknown, danger?: boolean, layout?: string, beside?: Child}} Form */

/** A form that keeps what was typed, and says why, when the server refuses it. @param {Form} form */
export function form({ fields, submit, onSubmit, danger, layout, beside }) {
  const values = group(fields, layout);
  const problem = h('div');
  const submitter = h('button.button', { class: danger ? 'destructive' : 'primary' }, submit);
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (submitter.ariaBusy) return;
    submitter.ariaBusy = 'true';
    fill(problem);
    try {
      await onSubmit(values.read());
    } catch (error) {
      fill(problem, notice('bad', explain(error)));
      problem.scrollIntoView({ block: 'nearest' });
      // The server's message starts with the field at fault.
      const name = /^\w+(?=:)/.exec(error instanceof Error ? error.message : '')?.[0];
      if (name) /** @type {HTMLElement | null} */ (node.querySelector(`[name="${name}"]`))?.focus();
    }
    submitter.ariaBusy = null;
  }
  const node = h('form.stack', { onsubmit }, values.node, problem, h('div.form-actions', beside, submitter));
  return Object.assign(node, { read: values.read });
}
