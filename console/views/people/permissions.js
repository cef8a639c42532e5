/** @import {Field} from '../../core/types.js' */
import { h } from '../../core/dom.js';
import { t, term } from '../../core/i18n.js';
import { entityNamed, session } from '../../core/session.js';

/** @param {string} permission */
export function permissionName(permission) {
  const [subject, verb] = permission.split('.');
  return entityNamed(subject) ? `${term(subject)}: ${term(`may.${verb}`)}` : term(permission);
}

const VERBS = ['read', 'write', 'delete'];

/** General permissions as a list, and those on records as a grid.
 * @param {string} label @param {string[]} value
 * @param {string[]} grantable Nobody can grant what they do not hold.
 * @returns {Field} */
export function permissionsField(label, value, grantable = session.me.permissions) {
  const offered = [...new Set([...grantable, ...value])];
  /** @param {string} permission */
  const isOnRecords = (permission) =>
    !permission.match(/^(document|tenant)\./) && VERBS.includes(permission.split('.')[1]);
  /** @param {string} permission @param {string} [name] */
  const box = (permission, name) =>
    h('input', { type: 'checkbox', value: permission, checked: value.includes(permission), 'aria-label': name });

  const general = offered
    .filter((permission) => !isOnRecords(permission))
    .map((permission) => h('label.check', box(permission), term(permission)));
  const entities = [...new Set(offered.filter(isOnRecords).map((permission) => permission.split('.')[0]))].sort(
    (a, b) => term(a).localeCompare(term(b)),
  );
  const rows = entities.map((entity) =>
    h(
      'tr',
      h('th', { scope: 'row' }, term(entity)),
      VERBS.map((verb) =>
        h(
          'td',
          offered.includes(`${entity}.${verb}`) && box(`${entity}.${verb}`, `${term(entity)}: ${term(`may.${verb}`)}`),
        ),
      ),
    ),
  );
  const heads = [t('Records'), ...VERBS.map((verb) => term(`may.${verb}`))].map((title) =>
    h('th', { scope: 'col' }, title),
  );
  const node = h(
    'fieldset',
    h('legend', label),
    general.length > 0 && h('div.choices', general),
    rows.length > 0 && h('table.grants', h('thead', h('tr', heads)), h('tbody', rows)),
  );
  const read = () => [...node.querySelectorAll('input')].filter((input) => input.checked).map((input) => input.value);
  return { name: 'permissions', label, control: { node, read } };
}
