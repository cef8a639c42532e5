// Builds DOM nodes. Strings only ever become text nodes, so nothing that the server sends can become markup.
/** @import {Child, Json} from './types.js' */

/** @param {any[]} children @returns {(Node | string)[]} */
const nodes = (children) =>
  children
    .flat(Infinity)
    .filter((child) => child !== null && child !== undefined && child !== false && child !== '')
    .map((child) => (child instanceof Node ? child : String(child)));

/** @param {Element} element @param {any[]} content Attributes and listeners, optionally, and then children. */
function build(element, content) {
  const attributes = content[0]?.constructor === Object ? content.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value === null || value === undefined || value === false) continue;
    if (name.startsWith('on')) element.addEventListener(name.slice(2), value);
    else if (name === 'class') element.classList.add(value);
    else element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...nodes(content));
}

/** `h('a.button', {href}, 'Open')`. @param {string} selector @param {...(Json | Child)} content @returns {HTMLElement} */
export function h(selector, ...content) {
  const [tag, ...classes] = selector.split('.');
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(' ');
  build(element, content);
  return element;
}

/** @param {string} tag @param {...(Json | Child)} content */
export function svg(tag, ...content) {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag);
  build(element, content);
  return element;
}

/** @param {Element} element @param {...Child} children */
export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
}

/** Maps a list that may be absent. @template T @param {any[] | null | undefined} items @param {(item: any, index: number) => T} make */
export const each = (items, make) => (items ?? []).map(make);

let lastId = 0;
export const uniqueId = () => `element-${++lastId}`;

/** Runs `work` once the calls have paused. @param {() => void} work */
export function debounced(work, milliseconds = 250) {
  let timer = 0;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(work, milliseconds);
  };
}

/** @param {Blob} content @param {string} name */
export function saveFile(content, name) {
  const href = URL.createObjectURL(content);
  h('a', { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {unknown} value @param {string} name */
export const saveJson = (value, name) =>
  saveFile(new Blob([JSON.stringify(value, null, 2)], { type: 'application/json' }), name);

/** Below this width the style sheets give up panels that stand side by side. */
export const isNarrow = () => matchMedia('(max-width: 1100px)').matches;
