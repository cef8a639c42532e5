/** @import {Json} from '../core/types.js' */
import { listAll, remove } from '../core/api.js';
import { h } from '../core/dom.js';
import { dateTime } from '../core/format.js';
import { t } from '../core/i18n.js';
import { badge, button, remote, twoLines } from '../ui/parts.js';
import { table } from '../ui/tables.js';

// In order, since each browser also claims to be those after it.
const BROWSERS = { Edg: 'Edge', Firefox: 'Firefox', Chrome: 'Chrome', Safari: 'Safari' };
const SYSTEMS = {
  Android: 'Android',
  iPhone: 'iPhone',
  iPad: 'iPad',
  Windows: 'Windows',
  Macintosh: 'macOS',
  Linux: 'Linux',
};

/** @param {string | null} agent */
function device(agent) {
  const names = [BROWSERS, SYSTEMS].flatMap(
    (known) => Object.entries(known).find(([sign]) => agent?.includes(sign))?.[1] ?? [],
  );
  return names.join(' · ') || agent || t('Unknown device');
}

/** @param {string} userId */
export const sessionList = (userId) =>
  remote(async (reload) => {
    const live = (await listAll('/v1/sessions', { user_id: userId })).filter(
      (one) => !one.revoked_at && new Date(one.expires_at) > new Date(),
    );
    if (!live.length) return h('p.muted', t('No open sessions.'));
    /** @param {Json} one */
    const action = (one) =>
      one.is_current
        ? badge('active', t('This session'))
        : button(t('End'), () => remove(`/v1/sessions/${one.id}`).then(reload), { kind: 'quiet' });
    return table(
      [
        [t('Device'), (one) => twoLines(device(one.user_agent), one.ip)],
        [t('Last active'), (one) => dateTime(one.refreshed_at)],
        [t('Actions'), action, 'actions'],
      ],
      live.reverse(),
    );
  });
