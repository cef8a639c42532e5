// An address is `#/VIEW/PART/…`.

/** Parts go into API paths, so one that is not a plain name, id or token is dropped. */
export const currentPath = () =>
  location.hash
    .split('/')
    .slice(1)
    .filter((part) => /^[\w-]+$/.test(part));

/** Shows a view, even if it is the one on show. @param {string} path */
export function go(path) {
  if (location.hash === `#/${path}`) dispatchEvent(new Event('hashchange'));
  else location.hash = `#/${path}`;
}

/** Changes the address, and neither the view nor the history. @param {string} path */
export const replacePath = (path) => history.replaceState(null, '', `#/${path}`);

/** Draws everything anew, as when the user, their rights or the language has changed. */
export const restart = () => dispatchEvent(new Event('restart'));
