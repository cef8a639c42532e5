/** @import {Child, Json} from '../core/types.js' */
import { h } from '../core/dom.js';
import { t, term } from '../core/i18n.js';

/** An empty object is as good as no value. @param {unknown} value */
const written = (value) => JSON.stringify(value ?? {});

/** The fields that differ, side by side.
 * @param {Json | null} before @param {Json | null} after @param {(value: any, name: string, side: 'before' | 'after') => Child} show */
export function comparison(before, after, show) {
  const names = Object.keys({ ...before, ...after }).filter(
    (name) => written(before?.[name]) !== written(after?.[name]),
  );
  if (!names.length) return null;
  const rows = names.map((name) =>
    h(
      'tr',
      h('th', { scope: 'row' }, term(name)),
      h('td.before', show(before?.[name], name, 'before')),
      h('td.after', show(after?.[name], name, 'after')),
    ),
  );
  return h(
    'table.comparison',
    h(
      'thead',
      h(
        'tr',
        [t('Field'), t('Before'), t('After')].map((title) => h('th', { scope: 'col' }, title)),
      ),
    ),
    h('tbody', rows),
  );
}
