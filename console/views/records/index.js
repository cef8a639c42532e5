/** @import {Json, Visit} from '../../core/types.js' */
import { get, listAll, post } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { number } from '../../core/format.js';
import { t, term } from '../../core/i18n.js';
import { restart } from '../../core/router.js';
import { can, entityNamed, session } from '../../core/session.js';
import { formDialog } from '../../ui/dialogs.js';
import { button, card, page, remote } from '../../ui/parts.js';
import { permissionsField } from '../people/permissions.js';
import { recordList } from './list.js';
import { described } from './values.js';

/** @param {Json} entity */
function tile(entity) {
  const count = h('span.muted');
  // The count is a nicety: the tile works without it.
  get(`/v1/entities/${entity.name}/summary`).then(
    (summary) => count.append(number(summary.count)),
    () => null,
  );
  return h(
    'a.tile',
    { href: `#/records/${entity.name}` },
    h('div', h('strong', term(entity.name)), count),
    h('small.muted', described(entity.pack, entity)),
  );
}

/** @param {Json} pack */
function installer(pack) {
  const name = term(pack.name);
  const install = () =>
    formDialog({
      title: t('Install {name}', { name }),
      wide: true,
      lead: t('A change that the agent proposes always waits for a person.'),
      fields: [permissionsField(t('What the agent may do with it'), pack.requested_permissions, [])],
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
  return pack.enabled
    ? button(t('Uninstall'), uninstall, { kind: 'quiet' })
    : button(t('Install'), install, { kind: 'primary' });
}

const packs = () =>
  remote(async () => {
    const mayInstall = can('plugin.manage');
    const names = new Set(session.entities.map((entity) => entity.pack));
    /** @type {Json[]} */
    const all = mayInstall ? await listAll('/v1/plugins') : [...names].map((name) => ({ name, enabled: true }));
    return all.map((pack) =>
      card(
        { title: term(pack.name), lead: described(pack.name, pack), actions: mayInstall && installer(pack) },
        pack.enabled
          ? h(
              'div.tiles',
              session.entities
                .filter((entity) => entity.pack === pack.name)
                .sort((a, b) => term(a.name).localeCompare(term(b.name)))
                .map(tile),
            )
          : h('p.muted', t('Not installed. It adds: {names}.', { names: pack.entities.map(term).join(', ') })),
      ),
    );
  });

/** @param {Visit} visit */
export function recordsView({ parts }) {
  const entity = entityNamed(parts[0]);
  return entity
    ? recordList(entity)
    : page({ title: t('Records'), lead: t('The business data that people and the agent work on.') }, packs());
}
