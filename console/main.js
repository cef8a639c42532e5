// Chooses between the sign-in pages and the shell.
import { credentials } from './core/credentials.js';
import { fill, h } from './core/dom.js';
import { currentPath } from './core/router.js';
import { loadSession } from './core/session.js';
import { showShell } from './shell.js';
import { closeDialogs } from './ui/dialogs.js';
import { failure, loading } from './ui/parts.js';
import { applyPreferences } from './ui/preferences.js';
import { entranceView } from './views/entrance.js';

const app = /** @type {HTMLElement} */ (document.getElementById('app'));
const isAtEntrance = () => !credentials() || ['password', 'sign-up'].includes(currentPath()[0]);
let current = new AbortController();

async function start(hasExpired = false) {
  current.abort();
  current = new AbortController();
  const { signal } = current;
  applyPreferences();
  closeDialogs();
  const beganAtEntrance = isAtEntrance();
  addEventListener('hashchange', () => (beganAtEntrance || isAtEntrance()) && start(), { signal });
  if (beganAtEntrance) return fill(app, entranceView(hasExpired));

  fill(app, h('main.entrance', loading()));
  try {
    await loadSession();
    if (!signal.aborted) showShell(app, signal);
  } catch (error) {
    if (!signal.aborted) fill(app, h('main.entrance', failure(error, start)));
  }
}

addEventListener('restart', () => start());
addEventListener('session-ended', () => start(true));
start();
