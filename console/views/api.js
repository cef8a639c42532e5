/** @import {Json} from '../core/types.js' */
import { get } from '../core/api.js';
import { each, fill, h, saveJson } from '../core/dom.js';
import { t } from '../core/i18n.js';
import { filters } from '../ui/forms.js';
import { markdown } from '../ui/markdown.js';
import { badge, button, nothingMatches, page, remote, toolbar } from '../ui/parts.js';
import { propertyRow, resolved, schemaTree } from './api-schema.js';

const METHODS = ['get', 'post', 'put', 'patch', 'delete'];

/** @param {Json} spec @returns {Json[]} */
const operationsOf = (spec) =>
  Object.entries(spec.paths ?? {}).flatMap(([path, item]) =>
    METHODS.filter((method) => item[method]).map((method) => ({
      ...item[method],
      method,
      path,
      tag: item[method].tags?.[0] ?? path.replace(/^\/(v1\/)?/, '').split('/')[0],
      parameters: [...(item.parameters ?? []), ...(item[method].parameters ?? [])],
    })),
  );

/** @param {Json} spec @param {Json} message A request body or a response. */
const bodies = (spec, message) =>
  Object.entries(message.content ?? {}).map(([type, { schema }]) =>
    h('div.tight', h('small.muted', type), schemaTree(spec, schema)),
  );

/** @param {Json} spec @param {Json} operation */
function operationDetails(spec, operation) {
  const permissions = [operation['x-permissions'] ?? []].flat();
  const responses = Object.entries(operation.responses ?? {}).map(([status, reference]) => {
    const response = resolved(spec, reference);
    return h(
      'details.disclosure',
      { open: status.startsWith('2') },
      h('summary', h('code', status), ' ', response.description),
      h('div.stack', bodies(spec, response)),
    );
  });
  return h(
    'div.stack',
    operation.description && h('div.prose', markdown(operation.description)),
    permissions.length > 0 &&
      h(
        'div.row',
        h('h3', t('Permissions')),
        permissions.map((name) => badge('internal', name)),
      ),
    operation.parameters.length > 0 && [
      h('h3', t('Parameters')),
      h(
        'ul.schema',
        each(operation.parameters, (parameter) => propertyRow(spec, /** @type {any} */ (resolved(spec, parameter)))),
      ),
    ],
    operation.requestBody && [h('h3', t('Request')), bodies(spec, resolved(spec, operation.requestBody))],
    responses.length > 0 && [h('h3', t('Responses')), responses],
  );
}

/** @param {Json} spec @param {Json} operation */
function operationRow(spec, operation) {
  const { method, path, summary } = operation;
  const row = h(
    'details.operation',
    h('summary', h('span.method', { class: method }, method.toUpperCase()), h('code', path), h('span.muted', summary)),
  );
  row.addEventListener('toggle', () => row.append(operationDetails(spec, operation)), { once: true });
  return row;
}

export const apiView = () =>
  page(
    { title: t('API reference'), lead: t('Everything in this console is done through these routes.') },
    remote(async () => {
      const spec = await get('/openapi.json');
      const operations = operationsOf(spec);
      const groups = h('div.api-groups');
      const filter = filters([{ name: 'words', label: t('Search'), type: 'search' }], draw);
      function draw() {
        /** @type {string[]} */
        const words = filter.read().words?.toLowerCase().split(/\s+/) ?? [];
        const found = operations.filter(({ method, path, summary, tag }) =>
          words.every((word) => `${method} ${path} ${summary} ${tag}`.toLowerCase().includes(word)),
        );
        const declared = each(spec.tags, (tag) => tag.name);
        const tags = [...new Set([...declared, ...found.map(({ tag }) => tag).sort()])];
        const sections = tags.map((tag) => {
          const rows = found
            .filter((operation) => operation.tag === tag)
            .map((operation) => operationRow(spec, operation));
          return (
            rows.length > 0 &&
            h(
              'details.api-group',
              { open: words.length > 0 },
              h('summary', h('strong', tag), h('span.muted', rows.length)),
              rows,
            )
          );
        });
        fill(groups, found.length ? sections : nothingMatches());
      }
      draw();
      const save = () => saveJson(spec, 'openapi.json');
      return [toolbar(filter.node, button('openapi.json', save, { icon: 'download' })), groups];
    }),
  );
