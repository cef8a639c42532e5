// The frame around the views of someone who has signed in.
import { get } from './core/api.js';
import { fill, h } from './core/dom.js';
import { t, term } from './core/i18n.js';
import { followEvents, whenChanged } from './core/live.js';
import { currentPath, replacePath } from './core/router.js';
import { isRoot, session, signOut, userName } from './core/session.js';
import { closeDialogs } from './ui/dialogs.js';
import { icon } from './ui/icons.js';
import { button, empty, page, twoLines } from './ui/parts.js';
import { preferences } from './ui/preferences.js';
import { viewsOfUser } from './views/index.js';

const MOST_COUNTED = 99;

/** @param {AbortSignal} signal */
function pendingCount(signal) {
  const node = h('span.count');
  const update = async () => {
    const waiting = await get('/v1/approvals', { status: 'pending', limit: MOST_COUNTED }).catch(() => null);
    if (waiting) fill(node, waiting.data.length > 0 && waiting.data.length, waiting.has_more && '+');
  };
  whenChanged(['hil.pending', 'hil.resolved'], update, signal);
  return node;
}

const brand = () =>
  h(
    'div.brand',
    h('img', { src: '/console/logo.svg', alt: '' }),
    twoLines('Portaria', isRoot() ? t('Server operator') : session.tenant.name),
  );

const unavailable = () =>
  page(
    { title: t('Not available') },
    empty(
      'shield',
      t('There is nothing for you at this address'),
      t('The page does not exist, or your role does not include it. An admin can change your role.'),
    ),
  );

/** @param {HTMLElement} app @param {AbortSignal} signal Ends when the shell is replaced. */
export function showShell(app, signal) {
  const views = viewsOfUser();
  const main = h('main');
  const links = views.map((view) =>
    h(
      'a',
      { href: `#/${view.name}`, onclick: () => setMenu(false) },
      icon(view.icon),
      view.title,
      view.name === 'approvals' && pendingCount(signal),
    ),
  );
  const menu = views.map((view, index) => [
    view.group !== views[index - 1]?.group && h('div.menu-group', view.group),
    links[index],
  ]);
  const user = h(
    'div.user',
    isRoot() ? twoLines(t('Root key'), null) : twoLines(userName(session.me.user_id), term(session.me.role)),
    button(t('Sign out'), signOut, { kind: 'quiet', icon: 'leave', iconOnly: true }),
  );
  const sidebar = h(
    'aside.sidebar',
    brand(),
    h('nav', { 'aria-label': t('Main menu') }, menu),
    h('footer', preferences(), user),
  );
  const toggle = button(t('Menu'), () => setMenu(toggle.ariaExpanded !== 'true'), {
    kind: 'quiet',
    icon: 'menu',
    iconOnly: true,
  });
  const focusTitle = () => main.querySelector('h1')?.focus({ preventScroll: true });

  /** @param {boolean} isOpen */
  function setMenu(isOpen) {
    toggle.ariaExpanded = String(isOpen);
    sidebar.classList.toggle('open', isOpen);
  }

  let visit = new AbortController();
  function showView() {
    visit.abort();
    visit = new AbortController();
    closeDialogs();
    setMenu(false);
    if (!currentPath().length) replacePath(views[0].name);
    const [name, ...parts] = currentPath();
    const view = views.find((candidate) => candidate.name === name);
    links.forEach((link, index) => (link.ariaCurrent = views[index] === view ? 'page' : null));
    document.title = view ? `${view.title} · Portaria` : 'Portaria';
    fill(main, view ? view.draw({ parts, signal: AbortSignal.any([signal, visit.signal]) }) : unavailable());
    scrollTo(0, 0);
  }

  fill(
    app,
    h('button.skip', { onclick: focusTitle }, t('Skip to the content')),
    h('div.shell', h('header.topbar', brand(), toggle), sidebar, main),
  );
  addEventListener(
    'hashchange',
    () => {
      showView();
      // A screen reader then says where the user has arrived.
      focusTitle();
    },
    { signal },
  );
  showView();
  if (!isRoot()) followEvents(signal);
}
