// Who is signed in and what they may do. This only decides what is shown: the server checks every call.
/** @import {Json, Option} from './types.js' */
import { anonymous, get, listAll } from './api.js';
import { credentials, forget } from './credentials.js';
import { NOTHING, shortId } from './format.js';
import { t, termOptions } from './i18n.js';

const LEVELS = ['public', 'internal', 'restricted', 'confidential'];

/** @type {{me: Json, tenant: Json, entities: Json[], users: Json[]}} */
export const session = { me: {}, tenant: {}, entities: [], users: [] };

export const isRoot = () => credentials()?.kind === 'root';

/** Whether the user holds all of these. @param {...string} permissions */
export const can = (...permissions) => permissions.every((permission) => session.me.permissions?.includes(permission));

export const mayUpload = () => can('document.write', 'rag.ingest');

export async function loadSession() {
  Object.assign(session, { me: {}, tenant: {}, entities: [], users: [] });
  if (isRoot()) return;
  [session.me, session.tenant, session.entities] = await Promise.all([
    get('/v1/me'),
    get('/v1/tenant'),
    listAll('/v1/entities'),
  ]);
  if (can('user.manage')) await loadUsers();
}

export const loadUsers = async () => (session.users = await listAll('/v1/users'));

/** Starts afresh, so that nothing of one user stays in memory for the next. */
export async function signOut() {
  const refreshToken = credentials()?.refreshToken;
  forget();
  // The tab is signed out even if the server cannot be told.
  if (refreshToken) await anonymous('/auth/logout', { body: { refresh_token: refreshToken } }).catch(() => null);
  location.replace('/');
}

/** Only those who manage users can look up a name. @param {string | null} id */
export function userName(id) {
  if (!id) return NOTHING;
  const user = id === session.me.user_id ? session.me : session.users.find((candidate) => candidate.id === id);
  if (user?.erased_at) return t('Erased user {id}', { id: shortId(id) });
  return user?.name || user?.email || t('User {id}', { id: shortId(id) });
}

/** @returns {Option[]} */
export const userOptions = () =>
  session.users
    .filter((user) => !user.erased_at)
    .map((user) => [user.id, user.name ? `${user.name} (${user.email})` : user.email]);

/** Nobody can give a level above their own. */
export const levelOptions = () => termOptions(LEVELS.slice(0, LEVELS.indexOf(session.me.access_level) + 1));

export const defaultLevel = () => (session.me.access_level === 'public' ? 'public' : 'internal');

/** @param {string} name */
export const entityNamed = (name) => session.entities.find((entity) => entity.name === name);
