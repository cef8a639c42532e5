import { svg } from '../core/dom.js';

/** Strokes on a grid of 20. @type {Record<string, string>} */
const PATHS = {
  chat: 'M4 4h12a1 1 0 0 1 1 1v8a1 1 0 0 1-1 1H9l-4 3v-3H4a1 1 0 0 1-1-1V5a1 1 0 0 1 1-1z',
  document: 'M5 2.5h6l4 4v11H5zM11 2.5v4h4M7.5 11h5M7.5 14h5',
  table: 'M3 4h14v12H3zM3 8h14M3 12h14M8 8v8',
  bell: 'M4 14h12l-1.5-2V8a4.5 4.5 0 0 0-9 0v4zM8.5 17h3',
  inbox: 'M3 11l2-7h10l2 7v5H3zM3 11h4l1 2h4l1-2h4',
  chart: 'M3 3v14h14M7 14v-4M11 14V6M15 14V9',
  people: 'M8 9a3 3 0 1 0 0-6 3 3 0 0 0 0 6zM2.5 17a5.5 5 0 0 1 11 0M13.5 3.5a3 3 0 0 1 0 5M15.5 12.5q2 1.5 2 4.5',
  person: 'M10 9a3 3 0 1 0 0-6 3 3 0 0 0 0 6zM4 17a6 5 0 0 1 12 0',
  key: 'M6.5 17a3.5 3.5 0 1 0 0-7 3.5 3.5 0 0 0 0 7zM9 11l8-8M14 6l2.5 2.5',
  eye: 'M2 10q3-5.5 8-5.5t8 5.5q-3 5.5-8 5.5T2 10zM10 12a2 2 0 1 0 0-4 2 2 0 0 0 0 4z',
  list: 'M8 5h9M8 10h9M8 15h9M3.5 5h1M3.5 10h1M3.5 15h1',
  shield: 'M10 2.5l6.5 2.5v5q0 5-6.5 7.5Q3.5 15 3.5 10V5zM7.5 10l2 2 3-4',
  code: 'M6.5 6l-4 4 4 4M13.5 6l4 4-4 4M11 4.5l-2 11',
  building: 'M4 17V3h8v14M12 8h4v9M2.5 17h15M7 7h2M7 10h2M7 13h2',
  search: 'M9 14A5 5 0 1 0 9 4a5 5 0 0 0 0 10zM13 13l4 4',
  upload: 'M10 13V3M6 7l4-4 4 4M3 13v4h14v-4',
  download: 'M10 3v10M6 9l4 4 4-4M3 13v4h14v-4',
  plus: 'M10 4v12M4 10h12',
  close: 'M5 5l10 10M15 5L5 15',
  check: 'M4 10.5l4 4 8-9',
  menu: 'M3 5h14M3 10h14M3 15h14',
  send: 'M10 16V4M5 9l5-5 5 5',
  trash: 'M4 6h12M8 6V3.5h4V6M5.5 6l1 11h7l1-11',
  warning: 'M10 3l8 14H2zM10 8.5v3.5M10 14.5v.1',
  leave: 'M8 3H4v14h4M8 10h9M14 7l3 3-3 3',
};

/** @param {string} name */
export const icon = (name) =>
  svg('svg', { class: 'icon', viewBox: '0 0 20 20', 'aria-hidden': 'true' }, svg('path', { d: PATHS[name] }));
