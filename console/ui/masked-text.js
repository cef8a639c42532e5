import { h } from '../core/dom.js';

/** Text with its placeholders, such as `[NAME_1]`, marked. @param {string} text */
export const maskedText = (text) =>
  h(
    'div.text-block',
    text.split(/(\[[A-Z][A-Z_]+(?:_\d+[A-Z]*)?\])/).map((piece, index) => (index % 2 ? h('mark', piece) : piece)),
  );
