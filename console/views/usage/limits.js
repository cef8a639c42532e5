// Limits nest by whom and whose keys they count. People read and edit them as a flat list.
/** @import {Field, Json} from '../../core/types.js' */
import { get, put } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { money, number } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { formDialog } from '../../ui/dialogs.js';
import { group, itemsOf, repeated } from '../../ui/forms.js';

/** @typedef {{name: string, value: any, holder?: string, mode?: string}} Limit */

const HOLDERS = ['per_user', 'per_key'];
const MODES = ['managed', 'byok'];
const NAMES = [
  ...['cost', 'tokens', 'requests', 'tool_calls', 'audio_seconds'].flatMap((meter) => [
    `${meter}_per_month`,
    `${meter}_per_day`,
  ]),
  'requests_per_minute',
  'tokens_per_minute',
  'concurrent_calls',
  'documents',
  'models',
];

/** @param {Json | null} limits @param {{holder?: string, mode?: string}} scope @returns {Limit[]} */
export const flatLimits = (limits, scope = {}) =>
  Object.entries(limits ?? {}).flatMap(([name, value]) => {
    if (HOLDERS.includes(name)) return flatLimits(value, { ...scope, holder: name });
    return MODES.includes(name) ? flatLimits(value, { ...scope, mode: name }) : [{ ...scope, name, value }];
  });

/** @param {Limit} limit */
function parsedValue({ name, value }) {
  if (value === null) return null;
  if (name === 'models') return itemsOf(value, ',');
  // `1.000` is a thousand to some and one to others, so no grouping is taken.
  const isMoney = name.startsWith('cost');
  if (!(isMoney ? /^(\d+([.,](\d{1,2}|\d{4,}))?|0[.,]\d+)$/ : /^\d+$/).test(value)) {
    throw new Error(t('{name}: write a number with no thousands separator.', { name: term(name) }));
  }
  return isMoney ? value.replace(',', '.') : Number(value);
}

/** A cost with three decimals gets a fourth, or it would be refused as a thousand. @param {Limit | undefined} limit */
const typedValue = (limit) =>
  limit?.name.startsWith('cost') && /\.\d{3}$/.test(limit.value) ? `${limit.value}0` : limit?.value;

/** @param {Limit[]} list */
function nestedLimits(list) {
  /** @type {Json} */
  const limits = {};
  for (const limit of list) {
    let scope = limits;
    for (const name of [limit.holder, limit.mode]) if (name) scope = scope[name] ??= {};
    scope[limit.name] = parsedValue(limit);
  }
  return limits;
}

/** @param {Limit} limit */
export const limitTitle = ({ name, holder, mode }) =>
  [name, holder, mode].flatMap((part) => (part ? term(part) : [])).join(' · ');

/** @param {Limit} limit @param {string} [currency] */
export function limitValue({ name, value }, currency) {
  if (value === null) return t('No limit');
  return name === 'models' ? value.join(', ') : name.startsWith('cost') ? money(value, currency) : number(value);
}

/** @param {Json} limits */
export function limitSummary(limits) {
  const lines = flatLimits(limits).map((limit) =>
    h('li', h('span.muted', `${limitTitle(limit)}: `), limitValue(limit)),
  );
  return lines.length ? h('ul.plain', lines) : h('span.muted', t('No limits'));
}

/** @param {Json} limits @param {boolean} isForTenant A user's or a key's limits have nobody inside them. @returns {Field} */
export function limitsField(limits, isForTenant = true) {
  /** @param {Limit | undefined} limit */
  const item = (limit) =>
    group(
      [
        {
          name: 'name',
          label: t('Limit'),
          type: 'select',
          value: limit?.name ?? NAMES[0],
          options: termOptions(NAMES),
        },
        { name: 'value', label: t('Value'), value: typedValue(limit), attributes: { placeholder: t('No limit') } },
        isForTenant && {
          name: 'holder',
          label: t('For'),
          type: 'select',
          value: limit?.holder,
          blank: t('Everyone'),
          options: termOptions(HOLDERS),
        },
        {
          name: 'mode',
          label: t('Counting'),
          type: 'select',
          value: limit?.mode,
          blank: t('All calls'),
          options: termOptions(MODES),
        },
      ],
      'limit-fields',
    );
  const list = repeated({ label: t('Limits'), add: t('Add a limit'), values: flatLimits(limits), item });
  return { name: 'limits', label: t('Limits'), control: { node: list.node, read: () => nestedLimits(list.read()) } };
}

/** @param {string} path @param {string} title @param {() => unknown} [onChange] */
export async function editLimits(path, title, onChange) {
  const { limits } = await get(path);
  formDialog({
    title,
    lead: t('These can only tighten the plan, and do not bind someone who may change them.'),
    wide: true,
    fields: [limitsField(limits, path === '/v1/settings/limits')],
    submit: t('Save'),
    done: t('Saved.'),
    onSubmit: (values) => put(path, values).then(onChange),
  });
}
