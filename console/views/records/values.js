// Shows a record's values by what its pack declares.
/** @import {Child, Json} from '../../core/types.js' */
import { download } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { date, dateTime, NOTHING, number, shortId } from '../../core/format.js';
import { language, t, term } from '../../core/i18n.js';
import { badge, button } from '../../ui/parts.js';

const ID = /^[0-9a-f]{8}-[0-9a-f-]{27}$/;
const ATTACHMENT = /^\/v1\/attachments\/[0-9a-f-]{36}\/content$/;

/** The built-in packs describe themselves in English alone; any other is in its author's language.
 * @param {string} pack @param {Json} declared A pack, or one of its entities, fields or actions. @returns {string | undefined} */
export const described = (pack, declared) =>
  language() === 'en' || !['finance', 'equipment'].includes(pack) ? declared.description : undefined;

/** @param {Json} field */
export const isShort = (field) => !['text', 'json', 'object', 'list'].includes(field.type);

/** The API gives fields in alphabetical order; people want the name first, then what is required, and long text last.
 * @param {Json} fields @param {string} [label] @returns {[string, Json][]} */
export function inReadingOrder(fields, label) {
  /** @param {[string, Json]} entry */
  const rank = ([name, field]) => {
    if (name === label) return 0;
    if (!isShort(field)) return 4;
    return field.required || name === 'type' ? 1 : field.not_before ? 3 : 2;
  };
  return Object.entries(fields).sort((a, b) => rank(a) - rank(b));
}

/** @param {Json | undefined} entity @param {Json} record @returns {string} */
export function recordName(entity, record) {
  const name = record[entity?.label];
  if (name === null || name === undefined) return record.id ? shortId(record.id) : '';
  return entity?.fields[entity.label].type === 'enum' ? term(name) : String(name);
}

/** @param {any} value @param {Json} field @param {Json} labels The names of the records that it refers to, by path.
 * @returns {Child} */
export function shownValue(value, field = {}, labels = {}, path = '') {
  if (value === null || value === undefined || value === '') return NOTHING;
  if (Object.hasOwn(labels, path) && labels[path]) return labels[path];
  if (typeof value === 'boolean') return value ? t('Yes') : t('No');
  if (Array.isArray(value)) {
    return value.length
      ? h(
          'ul.plain',
          value.map((item, index) => h('li', shownValue(item, field.items ?? {}, labels, `${path}.${index}`))),
        )
      : NOTHING;
  }
  if (typeof value === 'object') {
    const lines = Object.entries(value).map(([name, inner]) =>
      h('li', h('span.muted', `${term(name)}: `), shownValue(inner, field.fields?.[name], labels, `${path}.${name}`)),
    );
    return lines.length ? h('ul.plain', lines) : NOTHING;
  }
  if (field.type === 'enum') return ['status', 'severity'].includes(path) ? badge(value) : term(value);
  if (field.type === 'money' && !Number.isNaN(Number(value)))
    return number(value, { minimumFractionDigits: 2, maximumFractionDigits: 6 });
  if (field.type === 'number') return number(value, { maximumFractionDigits: 6 });
  if (field.type === 'date') return date(value);
  if (field.type === 'datetime') return dateTime(value);
  if (ATTACHMENT.test(value)) return button(t('Download'), () => download(value, 'document.pdf'), { kind: 'link' });
  return ID.test(value) ? h('code', { title: value }, shortId(value)) : h('span.lines', value);
}
