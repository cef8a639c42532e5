/** @import {Json} from '../core/types.js' */
import { h, svg } from '../core/dom.js';
import { table } from './tables.js';

/** @typedef {{label: string, tick?: string, value: number}} Point */

/** The first of 1, 2, 4, 6, 8 and 10, times a power of ten, that reaches `value`. @param {number} value */
function roundCeiling(value) {
  const power = 10 ** Math.floor(Math.log10(value || 1));
  return ([1, 2, 4, 6, 8].find((step) => step * power >= value) ?? 10) * power;
}

/** Columns, placed in percentages so that the chart fits any width and its text keeps its size.
 * @param {{titles: [string, string], points: Point[], format: (value: number) => string}} chart */
export function columnChart({ titles, points, format }) {
  const [top, height] = [8, 190];
  const ceiling = roundCeiling(Math.max(...points.map((point) => point.value)));
  const slot = 100 / points.length;
  const grid = [0, 0.5, 1].map((share) => {
    const y = top + height * (1 - share);
    return [
      svg('line', { x1: 0, x2: '100%', y1: y, y2: y }),
      svg('text', { x: -8, y: y + 4, 'text-anchor': 'end' }, format(ceiling * share)),
    ];
  });
  const columns = points.map(({ label, tick, value }, index) => {
    const size = value && Math.max(2, (value / ceiling) * height);
    const box = {
      x: `${slot * (index + 0.16)}%`,
      width: `${slot * 0.68}%`,
      y: top + height - size,
      height: size,
      rx: 2,
    };
    return [
      svg('rect', box, svg('title', `${label}: ${format(value)}`)),
      tick && svg('text', { x: `${slot * (index + 0.5)}%`, y: top + height + 18, 'text-anchor': 'middle' }, tick),
    ];
  });
  const inWords = table(
    [
      [titles[0], (point) => point.label],
      [titles[1], (point) => format(point.value)],
    ],
    points,
  );
  return h(
    'div.chart',
    svg('svg', { width: '100%', height: top + height + 24, 'aria-hidden': 'true' }, grid, columns),
    h('div.unseen', inWords),
  );
}

/** A bar that is filled to `share` of its length. The figure must stand beside it as text. @param {number} share */
export function bar(share, tone = 'plain') {
  /** @type {Json} */
  const shape = { height: 6, rx: 3 };
  return svg(
    'svg',
    { class: 'bar', width: '100%', height: 6, 'aria-hidden': 'true' },
    svg('rect', { ...shape, width: '100%', class: 'track' }),
    svg('rect', { ...shape, width: `${Math.min(share || 0, 1) * 100}%`, class: tone }),
  );
}
