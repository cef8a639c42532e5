// A model's Markdown as DOM nodes. It makes no images and no HTML, and links only to http(s).
/** @import {Child} from '../core/types.js' */
import { h } from '../core/dom.js';

/** @typedef {(number: number) => Node | null} Cite Makes the node for `[1]`, if there is such a source. */

// Lengths are bounded so that text full of unclosed marks cannot stall the page.
const INLINE = new RegExp(
  [
    /\\(?<escaped>[\\`*_[\]|#!~])/,
    /`(?<code>[^`\n]+)`/,
    /(?<image>!)?\[(?<label>[^[\]\n]*)\]\((?<target>(?:[^()\s]|\([^()\s]*\)){1,2000})(?: "[^"\n]*")?\)/,
    /\[(?<sources>\d{1,3}(?:, ?\d{1,3})*)\]/,
    /\*\*(?<strong>\S.{0,1000}?)\*\*(?!\*)/,
    /~~(?<struck>\S.{0,1000}?)~~/,
    /\*(?<starred>[^\s*](?:[^*\n]*[^\s*])?)\*/,
    /(?<!\w)_(?<underscored>[^\s_][^_\n]*)_(?!\w)/,
  ]
    .map((pattern) => pattern.source)
    .join('|'),
  'g',
);
const ITEM = /^(\s*)([-*+]|\d{1,9}[.)])\s+(.*)/;
const FENCE = /^\s*```/;
const HEADING = /^(#{1,6})\s+(.*)/;
const QUOTE = /^\s*> ?/;
const RULE = /^\s*(?:-{3,}|\*{3,})\s*$/;
const DEEPEST = 8;

/** @param {Record<string, string>} found @param {Cite} cite @returns {Child} */
function span({ escaped, code, image, label, target, sources, strong, struck, starred, underscored }, cite) {
  if (escaped) return escaped;
  if (code) return h('code', code);
  if (sources) return sources.split(',').map((number) => cite(Number(number)) ?? `[${number.trim()}]`);
  if (strong) return h('strong', inline(strong, cite));
  if (struck) return h('del', inline(struck, cite));
  if (!target) return h('em', inline(starred ?? underscored, cite));
  if (image || !/^https?:\/\//i.test(target)) return label;
  return h('a', { href: target, title: target, target: '_blank', rel: 'noopener noreferrer' }, label || target);
}

/** @param {string} text @param {Cite} cite @returns {any[]} */
function inline(text, cite) {
  const nodes = [];
  let end = 0;
  for (const match of text.matchAll(INLINE)) {
    nodes.push(text.slice(end, match.index), span(match.groups ?? {}, cite));
    end = match.index + match[0].length;
  }
  return [...nodes, text.slice(end)];
}

/** Removes and returns the first lines that pass. @param {string[]} lines @param {(line: string) => boolean} passes */
function take(lines, passes) {
  const stop = lines.findIndex((line) => !passes(line));
  return lines.splice(0, stop < 0 ? lines.length : stop);
}

/** @param {string[]} lines */
const startsTable = ([head, rule = '']) =>
  head.includes('|') && /^[\s|:-]+$/.test(rule) && rule.includes('-') && rule.includes('|');

/** @param {string[]} lines @param {Cite} cite */
function table(lines, cite) {
  const [head, , ...rows] = take(lines, (line) => line.includes('|')).map((line) =>
    line
      .trim()
      .replace(/^\||\|$/g, '')
      .split(/(?<!\\)\|/),
  );
  const row = (/** @type {string} */ tag, /** @type {string[]} */ cells) =>
    h(
      'tr',
      cells.map((cell) => h(tag, inline(cell.trim(), cite))),
    );
  return h(
    'div.scrolls',
    { tabindex: 0 },
    h(
      'table',
      h('thead', row('th', head)),
      h(
        'tbody',
        rows.map((cells) => row('td', cells)),
      ),
    ),
  );
}

/** @param {string[]} lines @param {Cite} cite @param {number} depth */
function list(lines, cite, depth) {
  const [, indent, firstMarker] = ITEM.exec(lines[0]) ?? [];
  const isNumbered = /\d/.test(firstMarker);
  const items = [];
  for (let item; (item = ITEM.exec(lines[0] ?? '')) && /\d/.test(item[2]) === isNumbered;) {
    lines.shift();
    const inner = take(lines, (line) => !line.trim() || line.search(/\S/) > indent.length);
    items.push(h('li', blocks([item[3], ...inner], cite, depth + 1)));
  }
  return isNumbered ? h('ol', { start: parseInt(firstMarker) }, items) : h('ul', items);
}

/** Consumes one block, of at least one line. @param {string[]} lines @param {Cite} cite @param {number} depth @returns {HTMLElement} */
function block(lines, cite, depth) {
  if (startsTable(lines)) return table(lines, cite);
  if (depth < DEEPEST && ITEM.test(lines[0])) return list(lines, cite, depth);
  if (depth < DEEPEST && QUOTE.test(lines[0])) {
    return h(
      'blockquote',
      blocks(
        take(lines, (line) => QUOTE.test(line)).map((line) => line.replace(QUOTE, '')),
        cite,
        depth + 1,
      ),
    );
  }
  const first = lines.shift() ?? '';
  if (FENCE.test(first)) {
    const code = take(lines, (line) => !FENCE.test(line));
    lines.shift();
    return h('pre', { tabindex: 0 }, h('code', code.join('\n')));
  }
  if (RULE.test(first)) return h('hr');
  const heading = HEADING.exec(first);
  if (heading) return h(`h${Math.min(heading[1].length + 2, 6)}`, inline(heading[2], cite));
  const paragraph = [first.trim()];
  while (
    lines[0]?.trim() &&
    !startsTable(lines) &&
    ![ITEM, FENCE, HEADING, QUOTE, RULE].some((start) => start.test(lines[0]))
  ) {
    paragraph.push(lines.shift()?.trim() ?? '');
  }
  return h('p', inline(paragraph.join('\n'), cite));
}

/** @param {string[]} lines @param {Cite} cite @param {number} depth */
function blocks(lines, cite, depth) {
  const nodes = [];
  while (lines.length) {
    if (lines[0].trim()) nodes.push(block(lines, cite, depth));
    else lines.shift();
  }
  return nodes;
}

/** @param {string} text @param {Cite} cite */
export const markdown = (text, cite = () => null) => blocks(text.split(/\r?\n/), cite, 0);
