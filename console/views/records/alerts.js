/** @import {Json, Visit} from '../../core/types.js' */
import { post } from '../../core/api.js';
import { dateTime } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { whenChanged } from '../../core/live.js';
import { entityNamed } from '../../core/session.js';
import { filters } from '../../ui/forms.js';
import { badge, button, empty, page, toast, toolbar, twoLines } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { showRecord } from './details.js';

const PATH = '/v1/entities/alerts';

/** @param {Visit} visit */
export function alertsView({ signal }) {
  const entity = /** @type {Json} */ (entityNamed('alerts'));
  const mayWrite = entity.may.includes('write');
  const reload = () => list.reload();
  /** @param {string} action @param {string} done */
  const run = (action, done) =>
    post(`${PATH}/${action}`)
      .then(reload)
      .then(() => toast(done));
  const filter = filters(
    [
      {
        name: 'resolved_at__null',
        label: t('Show'),
        type: 'select',
        value: 'true',
        options: [
          ['true', t('Open alerts')],
          ['false', t('Resolved alerts')],
        ],
      },
      {
        name: 'severity',
        label: term('severity'),
        type: 'select',
        blank: t('All'),
        options: termOptions(entity.fields.severity.values),
      },
    ],
    reload,
  );
  const list = pagedTable({
    path: PATH,
    query: () => ({ ...filter.read(), expand: true }),
    columns: [
      [t('Alert'), (alert) => twoLines(term(alert.type), alert.message)],
      [term('severity'), (alert) => badge(alert.severity)],
      [t('Concerns'), (alert) => Object.values(alert.labels ?? {}).join(' · ')],
      [t('Raised'), (alert) => dateTime(alert.created_at), 'nowrap'],
      mayWrite && [
        t('Actions'),
        (alert) => !alert.resolved_at && button(term('resolve'), () => run(`${alert.id}/resolve`, t('Resolved.'))),
        'actions',
      ],
    ],
    open: (alert) => showRecord(entity, alert.id, reload),
    whenEmpty: () => empty('bell', t('No alerts here'), t('New ones appear as they are raised.')),
  });
  whenChanged(['alert.raised'], reload, signal);
  return page(
    { title: t('Alerts'), lead: t('Expiring equipment, late returns, maintenance that is due and low stock.') },
    toolbar(filter.node, mayWrite && button(term('scan'), () => run('scan', t('Done.')))),
    list,
  );
}
