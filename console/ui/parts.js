// The pieces that every view is made of.
/** @import {Child, Visit} from '../core/types.js' */
import { explain } from '../core/api.js';
import { fill, h } from '../core/dom.js';
import { t, term } from '../core/i18n.js';
import { icon } from './icons.js';

const TONES = {
  good: ['active', 'ready', 'approved', 'paid', 'completed', 'ok', 'available', 'reconciled', 'resolved', 'accepted'],
  warn: [
    'pending',
    'pending_approval',
    'warning',
    'trial',
    'restricted',
    'building',
    'running',
    'divergent',
    'in_maintenance',
    'stale',
  ],
  bad: ['failed', 'error', 'critical', 'rejected', 'suspended', 'past_due', 'confidential', 'lost', 'uncollectible'],
  info: ['searchable', 'sent', 'open', 'in_use', 'in_progress', 'internal', 'sending'],
};

/** @param {string} name A word of the API. */
export function badge(name, label = term(name)) {
  return h('span.badge', { class: Object.entries(TONES).find(([, names]) => names.includes(name))?.[0] }, label);
}

/** @param {string} text @param {'good' | 'bad'} tone */
export function toast(text, tone = 'good') {
  const toasts = /** @type {HTMLElement} */ (document.getElementById('toasts'));
  const node = h('div.toast', { class: tone }, icon(tone === 'good' ? 'check' : 'warning'), text);
  // Showing it again lifts it above a dialog that has opened since.
  toasts.togglePopover(false);
  toasts.togglePopover(true);
  toasts.append(node);
  setTimeout(() => node.remove(), tone === 'good' ? 4000 : 9000);
}

/** A button that ignores clicks while its work runs, and reports a failure.
 * @param {string} label @param {() => unknown} work
 * @param {{kind?: 'primary' | 'danger' | 'quiet' | 'link', icon?: string, iconOnly?: boolean}} options */
export function button(label, work, options = {}) {
  const onclick = async () => {
    // `disabled` would take the keyboard's focus away.
    if (node.ariaBusy) return;
    node.ariaBusy = 'true';
    try {
      await work();
    } catch (error) {
      toast(explain(error), 'bad');
    }
    node.ariaBusy = null;
  };
  const name = options.iconOnly ? { 'aria-label': label, title: label } : {};
  const node = h(
    options.kind === 'link' ? 'button' : 'button.button',
    { type: 'button', class: options.kind, onclick, ...name },
    options.icon && icon(options.icon),
    !options.iconOnly && label,
  );
  return node;
}

/** @param {{title: string, lead?: string, actions?: Child, back?: [path: string, label: string]}} head @param {...Child} content */
export const page = ({ title, lead, actions, back }, ...content) =>
  h(
    'div.page',
    back && h('a.back', { href: `#/${back[0]}` }, `‹ ${back[1]}`),
    h(
      'header.page-head',
      h('div', h('h1', { tabindex: -1 }, title), h('p.muted', lead)),
      actions && h('div.row', actions),
    ),
    ...content,
  );

/** @param {{title: string, lead?: string, actions?: Child}} head @param {...Child} content */
export const card = ({ title, lead, actions }, ...content) =>
  h(
    'section.card',
    h('header', h('div', h('h2', title), lead && h('p.muted', lead)), actions && h('div.row', actions)),
    ...content,
  );

/** @param {Child} filters @param {...Child} actions */
export const toolbar = (filters, ...actions) => h('div.toolbar', h('div.row', filters), h('div.row', ...actions));

/** @param {string} symbol @param {string} title @param {string} hint @param {Child} [action] */
export const empty = (symbol, title, hint, action) =>
  h('div.empty', icon(symbol), h('strong', title), h('p.muted', hint), action);

export const nothingMatches = () => empty('search', t('Nothing matches'), t('Try other words, or clear the filters.'));

/** @param {'info' | 'good' | 'warn' | 'bad'} tone @param {...Child} content */
export const notice = (tone, ...content) =>
  h(
    'div.notice',
    { class: tone, role: tone === 'bad' ? 'alert' : 'status' },
    ...content.slice(0, 1).map((first) => h('p', first)),
    ...content.slice(1),
  );

/** @param {([string, Child] | false | null | undefined)[]} pairs */
export const facts = (pairs) =>
  h(
    'dl.facts',
    pairs.map((pair) => pair && [h('dt', pair[0]), h('dd', pair[1])]),
  );

/** @param {Child} first @param {Child} second */
export const twoLines = (first, second) => h('div.two-lines', h('div', first), second && h('small.muted', second));

/** @param {string} label @param {string} value @param {string} [note] */
export const figure = (label, value, note) =>
  h('div.figure', h('span.muted', label), h('strong', value), note && h('small.muted', note));

/** @param {unknown} value */
export const jsonBlock = (value) => h('pre', { tabindex: 0 }, JSON.stringify(value, null, 2));

/** @param {string} title @param {...Child} content */
export const disclosure = (title, ...content) =>
  h('details.disclosure', h('summary', title), h('div.stack', ...content));

export const loading = () =>
  h('div.loading', { role: 'status', 'aria-label': t('Loading…') }, h('span'), h('span'), h('span'));

/** @param {unknown} error @param {() => unknown} retry */
export const failure = (error, retry) =>
  h(
    'div',
    { role: 'alert' },
    empty('warning', t('This could not be loaded'), explain(error), button(t('Try again'), retry)),
  );

/** Content that comes from the server, with its loading and error states. What is on show stays while it reloads.
 * @param {(reload: () => Promise<void>) => Promise<Child>} load */
export function remote(load) {
  const node = h('div.stack', { tabindex: -1 }, loading());
  let latest = 0;
  async function reload() {
    const turn = ++latest;
    const content = await load(reload).catch((error) => failure(error, reload));
    if (turn !== latest) return;
    const focused = node.contains(document.activeElement) ? document.activeElement : null;
    fill(node, content);
    // The keyboard keeps its place: on the same item if it is still there, or else in this part of the page.
    if (focused) ((focused.id && document.getElementById(focused.id)) || node).focus({ preventScroll: true });
  }
  // Later, so that `load` can use what its caller declares next.
  queueMicrotask(reload);
  return Object.assign(node, { reload });
}

/** Tabs that are addresses of their own. A tab that the user may not use is `false`.
 * @param {string} base @param {Visit} visit @param {([name: string, label: string, view: (visit: Visit) => Child] | false)[]} all */
export function tabs(base, { parts, signal }, all) {
  const shown = all.filter((tab) => tab !== false);
  const current = shown.find(([name]) => name === parts[0]) ?? shown[0];
  const links = shown.map(([name, label]) =>
    h('a', { href: `#/${base}/${name}`, 'aria-current': name === current[0] && 'page' }, label),
  );
  return h(
    'div.stack',
    shown.length > 1 && h('nav.tabs', { 'aria-label': t('Sections') }, links),
    current[2]({ parts: parts[0] === current[0] ? parts.slice(1) : parts, signal }),
  );
}
