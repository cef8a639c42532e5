// A JSON Schema as a tree. Branches are drawn when opened, so a schema that refers to itself does no harm.
/** @import {Child, Json} from '../core/types.js' */
import { each, h } from '../core/dom.js';
import { t } from '../core/i18n.js';
import { markdown } from '../ui/markdown.js';

const DEEPEST = 6;

/** Follows `$ref` and merges `allOf`. @param {Json} spec @param {any} node @returns {Json} */
export function resolved(spec, node, depth = 0) {
  if (!node || typeof node !== 'object' || depth > DEEPEST) return {};
  const { $ref, allOf, ...own } = node;
  const target = $ref
    ?.split('/')
    .slice(1)
    .reduce(
      (/** @type {any} */ parent, /** @type {string} */ key) => parent?.[decodeURIComponent(key).replaceAll('~1', '/')],
      spec,
    );
  if (!$ref && !allOf) return own;
  const parts = [...each([target, ...(allOf ?? [])], (part) => resolved(spec, part, depth + 1)), own];
  const merged = Object.assign({}, ...parts);
  if (!merged.properties) return merged;
  return {
    ...merged,
    properties: Object.assign({}, ...parts.map((part) => part.properties)),
    required: parts.flatMap((part) => part.required ?? []),
  };
}

/** @param {Json} spec @param {any} node @returns {string} */
function typeName(spec, node, depth = 0) {
  const schema = resolved(spec, node);
  if (depth > DEEPEST) return '…';
  if ('const' in schema) return JSON.stringify(schema.const);
  if (schema.enum) return each(schema.enum, (value) => JSON.stringify(value)).join(' | ');
  const variants = schema.oneOf ?? schema.anyOf;
  if (variants) return [...new Set(each(variants, (variant) => typeName(spec, variant, depth + 1)))].join(' | ');
  const names = [schema.type ?? (schema.properties ? 'object' : 'any')]
    .flat()
    .map((type) => (type === 'array' ? `array<${typeName(spec, schema.items, depth + 1)}>` : type));
  return names.join(' | ') + (schema.format ? ` (${schema.format})` : '');
}

/** The objects that a value can be, or be a list of. @param {Json} spec @param {any} node @returns {Json[]} */
function shapes(spec, node, depth = 0) {
  const schema = resolved(spec, node);
  if (depth > DEEPEST) return [];
  const inner = [schema.items, schema.additionalProperties, ...(schema.oneOf ?? schema.anyOf ?? [])].filter(Boolean);
  return [
    ...(Object.keys(schema.properties ?? {}).length ? [schema] : []),
    ...inner.flatMap((one) => shapes(spec, one, depth + 1)),
  ];
}

/** @param {Json} spec @param {{name: string, schema: any, required?: boolean, description?: string, in?: string}} property */
export function propertyRow(
  spec,
  { name, schema, required, description = resolved(spec, schema).description, in: place },
) {
  const head = [
    h('code', name),
    h('span.type', typeName(spec, schema)),
    place && h('small.muted', place),
    required && h('small.problem', t('required')),
  ];
  const about = description && h('div.prose.muted', markdown(description));
  if (!shapes(spec, schema).length) return h('li', h('div.row', head), about);
  const branch = h('details', h('summary', h('span.row', head)));
  branch.addEventListener('toggle', () => branch.append(h('div', schemaTree(spec, schema))), { once: true });
  return h('li', branch, about);
}

/** @param {Json} spec @param {any} node @returns {Child} */
export function schemaTree(spec, node) {
  const lists = shapes(spec, node).map(({ properties, required }, index) => [
    index > 0 && h('small.muted', t('or')),
    h(
      'ul.schema',
      Object.entries(properties).map(([name, schema]) =>
        propertyRow(spec, { name, schema, required: required?.includes(name) }),
      ),
    ),
  ]);
  return lists.length ? lists : h('span.type', typeName(spec, node));
}
