/** @import {Json} from '../../core/types.js' */
/** @import {Limit} from './limits.js' */
import { get } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { t } from '../../core/i18n.js';
import { can } from '../../core/session.js';
import { bar } from '../../ui/charts.js';
import { button, card, remote } from '../../ui/parts.js';
import { editLimits, flatLimits, limitTitle, limitValue } from './limits.js';

/** @type {Record<string, (row: Json) => number>} */
const METERS = {
  cost: (row) => Number(row.cost),
  tokens: (row) => row.input_tokens + row.output_tokens,
  requests: (row) => row.requests,
  tool_calls: (row) => row.tool_calls,
  audio_seconds: (row) => row.audio_in_s + row.audio_out_s,
};

/** How much of a budget of the whole tenant is spent, or null for any other limit. @param {Limit} limit @param {Json[]} [days] */
function spent({ name, holder, mode, value }, days) {
  const [, meter, span] = /^(.+)_per_(day|month)$/.exec(name) ?? [];
  if (!days || !meter || holder || value === null) return null;
  const today = new Date().toISOString().slice(0, 10);
  return days
    .filter((row) => (span === 'month' || row.day === today) && (!mode || row.mode === mode))
    .reduce((total, row) => total + METERS[meter](row), 0);
}

/** @param {Json} limits @param {Json | null} report */
function meters(limits, report) {
  const shown = (/** @type {Limit} */ limit) => limitValue(limit, report?.currency);
  const items = flatLimits(limits).map((limit) => {
    const used = spent(limit, report?.data);
    if (used === null) return h('li', h('span', limitTitle(limit)), h('strong', shown(limit)));
    const share = Number(limit.value) ? used / Number(limit.value) : 1;
    const text = t('{used} of {limit}', { used: shown({ ...limit, value: used }), limit: shown(limit) });
    return h(
      'li',
      h('span', limitTitle(limit)),
      h('strong', text),
      bar(share, share >= 0.95 ? 'bad' : share >= 0.8 ? 'warn' : 'plain'),
    );
  });
  return items.length ? h('ul.meters', items) : h('p.muted', t('No limits'));
}

export const budgets = () =>
  remote(async (reload) => {
    const [usage, report, own] = await Promise.all([
      can('usage.view') ? get('/v1/usage') : null,
      can('usage.view') ? get('/v1/usage/report', { group_by: 'day,mode' }) : null,
      can('settings.manage') ? get('/v1/settings/limits') : null,
    ]);
    const edit = button(t('Edit limits'), () => editLimits('/v1/settings/limits', t('Your own limits'), reload));
    return [
      usage &&
        card(
          {
            title: t('Your plan'),
            lead: t('Set by whoever runs this server. A call that would pass a limit is refused.'),
          },
          meters(usage.limits, report),
        ),
      own &&
        card(
          {
            title: t('Your own limits'),
            lead: t('These can only tighten the plan, and do not bind someone who may change them.'),
            actions: edit,
          },
          meters(own.limits, report),
        ),
    ];
  });
