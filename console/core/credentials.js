// What the user signed in with. It lives in sessionStorage, and so goes with the tab.
/** @import {Json} from './types.js' */

/** @typedef {{kind: 'session' | 'key' | 'root', token: string, refreshToken?: string, expiresAt?: number}} Credentials */

/** @returns {Credentials | null} */
export const credentials = () => JSON.parse(sessionStorage.getItem('credentials') ?? 'null');

/** @param {Credentials} value */
export const remember = (value) => sessionStorage.setItem('credentials', JSON.stringify(value));

export const forget = () => sessionStorage.removeItem('credentials');

/** @param {Json} tokens The reply to a sign-in or a refresh. */
export function rememberSession(tokens) {
  const expiresAt = Date.now() + tokens.expires_in * 1000;
  remember({ kind: 'session', token: tokens.access_token, refreshToken: tokens.refresh_token, expiresAt });
}

// A duplicated tab starts with a copy of the refresh token, and would end the session by using it a second time.
const otherTabs = new BroadcastChannel('refreshed');
otherTabs.addEventListener('message', ({ data }) => {
  if (credentials()?.refreshToken === data.spent) rememberSession(data.tokens);
});

/** @param {string} refused */
async function exchange(refused) {
  const held = credentials();
  if (!held?.refreshToken) return false;
  if (held.token !== refused) return true;
  const response = await fetch('/auth/refresh', {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ refresh_token: held.refreshToken }),
  });
  // An outage is no reason to sign anyone out.
  if (response.status >= 500 || response.status === 429) throw new TypeError('the session could not be refreshed');
  if (!response.ok) return false;
  const tokens = await response.json();
  if (credentials()?.refreshToken !== held.refreshToken) return false;
  rememberSession(tokens);
  otherTabs.postMessage({ spent: held.refreshToken, tokens });
  return true;
}

/** @type {Promise<boolean> | null} */
let refreshing = null;

/** A refresh token works once, so callers share one exchange. @param {string} refused The access token that is no good. */
export function refresh(refused) {
  // Locks exist only on HTTPS and localhost.
  const run = async () =>
    navigator.locks ? navigator.locks.request('refresh', () => exchange(refused)) : exchange(refused);
  refreshing ??= run().finally(() => (refreshing = null));
  return refreshing;
}

/** The token for the next request, refreshed first if it is about to expire. */
export async function currentToken() {
  const held = credentials();
  if (held?.expiresAt && held.expiresAt - Date.now() < 30_000) await refresh(held.token);
  return credentials()?.token;
}
