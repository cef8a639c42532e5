/** @import {Json, Visit} from '../../core/types.js' */
import { get, listAll, post } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { number } from '../../core/format.js';
import { language, t, term } from '../../core/i18n.js';
import { restart } from '../../core/router.js';
import { can, entityNamed, session } from '../../core/session.js';
import { formDialog } from '../../ui/dialogs.js';
import { button, card, page, remote } from '../../ui/parts.js';
import { recordList } from './list.js';

/** @param {Json} entity */
function tile(entity) {
  const count = h('span.muted');
  // The count is a nicety: the tile works without it.
  get(`/v1/entities/${entity.name}/summary`).then((summary) => count.append(number(summary.count)), () => null);
  return h('a.tile', { href: `#/records/${entity.name}` }, h('div', h('strong', term(entity.name)), count), language() === 'en' && h('small.muted', entity.description));
}

/** @param {Json} pack */
function installer(pack) {
  const name = term(pack.name);
  const install = () =>
    formDialog({
      title: t('Install {name}', { name }),
      wide: true,
      fields: [{
        name: 'permissions',
        label: t('What the agent may do with it'),
        hint: t('A change that the agent proposes always waits for a person.'),
        type: 'choices',
        value: pack.requested_permissions,
        options: pack.requested_permissions.map((/** @type {string} */ permission) => [permission, permission]),
      }],
      submit: t('Install'),
      onSubmit: (values) => post(`/v1/plugins/${pack.name}/install`, values).then(restart),
    });
  const uninstall = () =>
    formDialog({
      title: t('Uninstall {name}?', { name }),
      lead: t('Its records are hidden, and kept for when you install it again.'),
      submit: t('Uninstall'),
      danger: true,
      onSubmit: () => post(`/v1/plugins/${pack.name}/uninstall`).then(restart),
    });
  return pack.enabled ? button(t('Uninstall'), uninstall, { kind: 'quiet' }) : button(t('Install'), install, { kind: 'primary' });
}

const packs = () =>
  remote(async () => {
    const mayInstall = can('plugin.manage');
    const names = new Set(session.entities.map((entity) => entity.pack));
    /** @type {Json[]} */
    const all = mayInstall ? await listAll('/v1/plugins') : [...names].map((name) => ({ name, enabled: true }));
    return all.map((pack) =>
      card(
        { title: term(pack.name), lead: language() === 'en' ? pack.description : undefined, actions: mayInstall && installer(pack) },
        pack.enabled
          ? h('div.tiles', session.entities.filter((entity) => entity.pack === pack.name).map(tile))
          : h('p.muted', t('Not installed. It adds: {names}.', { names: pack.entities.map(term).join(', ') })),
      ),
    );
  });

/** @param {Visit} visit */
export function recordsView({ parts }) {
  const entity = entityNamed(parts[0]);
  return entity ? recordList(entity) : page(t('Records'), t('The business data that people and the agent work on.'), packs());
}
