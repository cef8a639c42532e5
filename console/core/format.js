import { language } from './i18n.js';

export const NOTHING = '—';

/** The browser's own variety of English decides the order of a date. */
const locale = () => (language() === 'en' && navigator.language.startsWith('en-GB') ? 'en-GB' : language());

/** A decimal string keeps all its digits. @param {any} value @param {Intl.NumberFormatOptions} [options] */
export const number = (value, options) => new Intl.NumberFormat(locale(), options).format(value);

/** @param {number} value */
export const compact = (value) => number(value, { notation: 'compact', maximumFractionDigits: 1 });

/** One call costs a fraction of a cent, so small sums get more digits. @param {string | number | null} value */
export function money(value, currency = 'USD') {
  if (value === null) return NOTHING;
  const digits = Number(value) > 0 && Number(value) < 0.1 ? { maximumSignificantDigits: 2 } : {};
  return number(value, { style: 'currency', currency, ...digits });
}

/** @param {number} size */
export function bytes(size) {
  const [unit, divisor] = size < 1e6 ? ['kilobyte', 1e3] : ['megabyte', 1e6];
  return number(size / divisor, { style: 'unit', unit, maximumFractionDigits: 1 });
}

/** @param {string | null} time @param {Intl.DateTimeFormatOptions} options */
function formatted(time, options) {
  const moment = new Date(time ?? NaN);
  return Number.isNaN(moment.getTime()) ? (time ?? NOTHING) : moment.toLocaleString(locale(), options);
}

/** @param {string | null} time */
export const dateTime = (time) =>
  formatted(time, { dateStyle: language() === 'en' ? 'medium' : 'short', timeStyle: 'short' });

/** The server's days and months are UTC's. @param {string | null} time */
export const date = (time) => formatted(time, { dateStyle: language() === 'en' ? 'medium' : 'short', timeZone: 'UTC' });

/** @param {string} time */
export const month = (time) => formatted(time, { month: 'long', year: 'numeric', timeZone: 'UTC' });

/** As `2026-12`, newest first. @param {number} count */
export function recentMonths(count) {
  const now = new Date();
  return Array.from({ length: count }, (_, back) =>
    new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back)).toISOString().slice(0, 7),
  );
}

/** Ids begin with their time, so it is the end that tells them apart. @param {string} id */
export const shortId = (id) => `…${id.slice(-8)}`;
