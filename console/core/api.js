// Every call to the server.
/** @import {Json} from './types.js' */
import { credentials, currentToken, forget, refresh } from './credentials.js';
import { saveFile } from './dom.js';
import { t } from './i18n.js';

export class ApiError extends Error {
  /** @param {number} status @param {Json | undefined} error */
  constructor(status, error) {
    super(error?.message ?? t('The server answered with status {status}.', { status }));
    this.status = status;
    this.code = error?.code ?? '';
  }
}

/** The server speaks English; the failures that anyone may meet are worded here. @param {unknown} error */
export function explain(error) {
  if (error instanceof TypeError) return t('The server could not be reached. Check your connection and try again.');
  if (!(error instanceof Error)) return String(error);
  // Someone who is signed in has typed no address, and is refused with 403.
  const isSignedIn = error instanceof ApiError && error.status === 403;
  /** @type {Json} */
  const known = {
    invalid_credentials: isSignedIn ? t('The password is wrong.') : t('The e-mail address or the password is wrong.'),
    invalid_code: t('That code is wrong, or has been used.'),
    invalid_link: t('This link has expired or has been used. Ask for a new one.'),
    too_many_tries: t('Too many tries. Wait a few minutes and try again.'),
  };
  return (
    known[error instanceof ApiError ? error.code : ''] ?? error.message.charAt(0).toUpperCase() + error.message.slice(1)
  );
}

/** @param {string} path @param {Json} query Empty values are left out. */
export function withQuery(path, query) {
  const pairs = Object.entries(query).filter(([, value]) => value !== null && value !== undefined && value !== '');
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

/** @param {Response} response */
async function checked(response) {
  if (response.ok) return response;
  throw new ApiError(response.status, (await response.json().catch(() => null))?.error);
}

/** Sends with the user's token, and once more with a fresh one if that is refused. @param {(token: string) => Promise<Response>} attempt */
async function authorised(attempt) {
  const token = (await currentToken()) ?? '';
  let response = await attempt(token);
  if (response.status === 401 && (await refresh(token))) response = await attempt(credentials()?.token ?? '');
  if (response.status === 401 && credentials()) {
    forget();
    dispatchEvent(new Event('session-ended'));
  }
  return checked(response);
}

/** @param {string} method @param {string} path @param {{body?: Json, headers?: Json, signal?: AbortSignal}} options */
export const send = (method, path, { body, headers, signal } = {}) =>
  authorised((token) =>
    fetch(path, {
      method,
      signal,
      body: body && JSON.stringify(body),
      headers: { authorization: `Bearer ${token}`, ...(body && { 'content-type': 'application/json' }), ...headers },
    }),
  );

/** @param {Response} response @returns {Promise<Json>} */
const json = async (response) => JSON.parse((await response.text()) || '{}');

/** @param {string} path @param {Json} query */
export const get = (path, query = {}) => send('GET', withQuery(path, query)).then(json);
/** @param {string} path @param {Json} body */
export const post = (path, body = {}) => send('POST', path, { body }).then(json);
/** @param {string} path @param {Json} body */
export const put = (path, body) => send('PUT', path, { body }).then(json);
/** @param {string} path @param {Json} body */
export const patch = (path, body) => send('PATCH', path, { body }).then(json);
/** @param {string} path @param {Json} [body] */
export const remove = (path, body) => send('DELETE', path, { body }).then(json);

/** A call before anyone has signed in. @param {string} path @param {{body?: Json, token?: string}} options */
export async function anonymous(path, { body, token } = {}) {
  const headers = { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) };
  return json(
    await checked(await fetch(path, { method: body ? 'POST' : 'GET', headers, body: body && JSON.stringify(body) })),
  );
}

/** Every page of a list. @param {string} path @param {Json} query @returns {Promise<Json[]>} */
export async function listAll(path, query = {}) {
  let page = await get(path, query);
  const rows = page.data;
  while (page.has_more) {
    page = await get(path, { ...query, limit: 1000, after: rows.at(-1).id });
    rows.push(...page.data);
  }
  return rows;
}

/** For `.catch`, where a refusal with one of these is an answer and no failure. @param {...number} statuses */
export function nullOn(...statuses) {
  return (/** @type {unknown} */ error) => {
    if (error instanceof ApiError && statuses.includes(error.status)) return null;
    throw error;
  };
}

/** Posts a form, by XMLHttpRequest since fetch tells nothing of an upload's progress.
 * @param {string} path @param {Json} fields @param {(fraction: number) => void} [onProgress] */
export function upload(path, fields, onProgress) {
  const form = new FormData();
  for (const [name, value] of Object.entries(fields)) if (value !== null && value !== undefined) form.set(name, value);
  /** @param {string} token @returns {Promise<Response>} */
  const attempt = (token) =>
    new Promise((resolve, reject) => {
      const request = new XMLHttpRequest();
      request.open('POST', path);
      request.setRequestHeader('authorization', `Bearer ${token}`);
      request.upload.onprogress = (event) => onProgress?.(event.loaded / event.total);
      request.onload = () => resolve(new Response(request.responseText || null, { status: request.status }));
      request.onerror = () => reject(new TypeError('the upload failed'));
      request.send(form);
    });
  return authorised(attempt).then(json);
}

/** @param {string} path @param {string} name @param {Json} [body] Makes it a POST. */
export async function download(path, name, body) {
  saveFile(await (await send(body ? 'POST' : 'GET', path, { body })).blob(), name);
}

/** The `data` of each server-sent event. @param {Response} response */
export async function* serverEvents(response) {
  const reader = /** @type {ReadableStream} */ (response.body).pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = '';
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (unfinished + piece.value).split('\n');
    unfinished = lines.pop() ?? '';
    for (const line of lines) if (line.startsWith('data:')) yield line.slice(5).trim();
  }
}
