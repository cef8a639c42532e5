/** @import {Field, Json} from '../../core/types.js' */
import { download, get, withQuery } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { compact, date, money, month, number, recentMonths } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { userName } from '../../core/session.js';
import { bar, columnChart } from '../../ui/charts.js';
import { filters } from '../../ui/forms.js';
import { button, card, empty, figure, notice, remote, toolbar } from '../../ui/parts.js';

/** @typedef {{title: string, of: (row: Json) => number, format: (value: number) => string}} Measure */

/** @param {Json[]} rows @param {(row: Json) => number} of */
const sum = (rows, of) => rows.reduce((total, row) => total + of(row), 0);

/** @param {string} currency @returns {Record<string, Measure>} */
const measures = (currency) => ({
  cost: { title: t('Cost'), of: (row) => Number(row.cost), format: (value) => money(value, currency) },
  tokens: { title: t('Tokens'), of: (row) => row.input_tokens + row.output_tokens, format: compact },
  requests: { title: t('Requests'), of: (row) => row.requests, format: number },
});

/** Every day of the month, so that a quiet one shows as a gap. @param {string} yearMonth @param {Json[]} days @param {Measure} measure */
function daily(yearMonth, days, { title, of, format }) {
  const [year, monthNumber] = yearMonth.split('-').map(Number);
  const points = Array.from({ length: new Date(Date.UTC(year, monthNumber, 0)).getUTCDate() }, (_, index) => {
    const day = `${yearMonth}-${String(index + 1).padStart(2, '0')}`;
    return {
      label: date(day),
      tick: index % 5 === 0 ? String(index + 1) : undefined,
      value: sum(
        days.filter((row) => row.day === day),
        of,
      ),
    };
  });
  return columnChart({ titles: [t('Day'), title], points, format });
}

/** @param {Json[]} rows @param {(row: Json) => string} name @param {Measure} measure */
function ranking(rows, name, { of, format }) {
  const sorted = rows.toSorted((a, b) => of(b) - of(a));
  const leaders = sorted.slice(0, 8).map((row) => ({ label: name(row), value: of(row) }));
  if (sorted.length > 8) leaders.push({ label: t('Others'), value: sum(sorted.slice(8), of) });
  const total = sum(rows, of);
  return h(
    'ul.meters',
    leaders.map(({ label, value }) => h('li', h('span', label), h('strong', format(value)), bar(value / total))),
  );
}

/** @param {string[]} months @returns {Field} */
export const monthField = (months) => ({
  name: 'month',
  label: t('Month'),
  type: 'select',
  value: months[0],
  options: months.map((value) => [value, month(value)]),
});

/** @param {string} path Of the report: a tenant's own, or the root key's. */
export function usageReport(path) {
  const filter = filters(
    [
      monthField(recentMonths(24)),
      {
        name: 'measure',
        label: t('Show'),
        type: 'select',
        value: 'cost',
        options: Object.entries(measures('USD')).map(([name, { title }]) => [name, title]),
      },
    ],
    () => report.reload(),
  );
  const report = remote(async () => {
    const chosen = filter.read();
    const [days, models, users] = await Promise.all(
      ['day,mode', 'model', 'user'].map((by) => get(path, { month: chosen.month, group_by: by })),
    );
    /** @type {Json[]} */
    const rows = days.data;
    if (!rows.length)
      return empty('chart', t('No calls in this month'), t('Usage appears here as soon as someone asks a question.'));
    const all = measures(days.currency);
    const measure = all[chosen.measure];
    const unpriced = sum(rows, (row) => row.unpriced_requests);
    const ownCost = sum(
      rows.filter((row) => row.mode === 'byok'),
      all.cost.of,
    );
    const tokens = {
      input: compact(sum(rows, (row) => row.input_tokens)),
      output: compact(sum(rows, (row) => row.output_tokens)),
    };
    return [
      h(
        'div.figures',
        figure(
          t('Cost'),
          all.cost.format(sum(rows, all.cost.of)),
          t('{amount} on own provider keys', { amount: all.cost.format(ownCost) }),
        ),
        figure(t('Tokens'), compact(sum(rows, all.tokens.of)), t('{input} in, {output} out', tokens)),
        figure(t('Requests'), number(sum(rows, all.requests.of))),
        figure(t('Tool calls'), number(sum(rows, (row) => row.tool_calls))),
      ),
      unpriced > 0 &&
        notice('warn', t('Calls with no price, which the cost leaves out: {count}.', { count: number(unpriced) })),
      card({ title: t('{measure} by day', { measure: measure.title }) }, daily(chosen.month, rows, measure)),
      h(
        'div.halves',
        card(
          { title: t('By model') },
          ranking(models.data, (row) => row.model, measure),
        ),
        card(
          { title: t('By user') },
          ranking(users.data, (row) => userName(row.user_id), measure),
        ),
      ),
    ];
  });
  const save = () =>
    download(
      withQuery(path, { month: filter.read().month, group_by: 'day,user,provider,model,mode', format: 'csv' }),
      `usage-${filter.read().month}.csv`,
    );
  return [toolbar(filter.node, button(t('Download CSV'), save, { icon: 'download' })), report];
}
