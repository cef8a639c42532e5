/** @import {Child, Column, Json} from '../core/types.js' */
import { get } from '../core/api.js';
import { h } from '../core/dom.js';
import { t } from '../core/i18n.js';
import { button, remote } from './parts.js';

/** @typedef {(Column | false)[]} Columns */

/** @param {Columns} columns @param {Json} row @param {(row: Json) => unknown} [open] */
function tableRow(columns, row, open) {
  const cells = columns
    .filter((column) => column !== false)
    .map(([title, cell, kind], index) => {
      // The first cell is a real button, for the keyboard; the rest of the row is a courtesy to the mouse.
      const content = open && index === 0 ? h('button.opener', { type: 'button' }, cell(row)) : h('div', cell(row));
      return h('td', { class: kind, 'data-title': kind !== 'actions' && title }, content);
    });
  /** @param {Event} event */
  const onclick = (event) => /** @type {Element} */ (event.target).closest('a, button:not(.opener)') || open?.(row);
  return h('tr', open ? { class: 'opens', onclick } : {}, cells);
}

/** On a phone, each row becomes a small card. @param {Columns} columns @param {Json[]} rows @param {(row: Json) => unknown} [open] */
export function table(columns, rows, open) {
  const heads = columns.map(
    (column) =>
      column &&
      h('th', { scope: 'col', class: column[2] }, column[2] === 'actions' ? h('span.unseen', column[0]) : column[0]),
  );
  return h(
    'div.table',
    h(
      'table',
      h('thead', h('tr', heads)),
      h(
        'tbody',
        rows.map((row) => tableRow(columns, row, open)),
      ),
    ),
  );
}

/** A list of the API, newest first, a page at a time.
 * @param {{path: string, query?: () => Json, columns: Columns | ((firstPage: Json[]) => Columns),
 *   whenEmpty: () => Child, open?: (row: Json) => unknown}} list */
export function pagedTable({ path, query, columns, whenEmpty, open }) {
  return remote(async () => {
    const filters = { limit: 50, order: 'desc', ...query?.() };
    let page = await get(path, filters);
    if (!page.data.length) return whenEmpty();
    const shown = Array.isArray(columns) ? columns : columns(page.data);
    const node = table(shown, page.data, open);
    const more = button(t('Show more'), async () => {
      page = await get(path, { ...filters, after: page.data.at(-1).id });
      for (const row of page.data) node.querySelector('tbody')?.append(tableRow(shown, row, open));
      more.hidden = !page.has_more;
    });
    return [node, page.has_more && h('div.centered', more)];
  });
}
