// English is written in place, and is the key to its translation.
/** @import {Json, Option} from './types.js' */
import portuguese from '../locales/pt-BR.js';
import terms from '../locales/terms.js';

export const language = () =>
  localStorage.getItem('language') ?? (navigator.language.startsWith('pt') ? 'pt-BR' : 'en');

/** @param {string} english A literal, so that the tests can find it. @param {Json} values For its `{names}`. */
export function t(english, values = {}) {
  const text = (language() === 'pt-BR' && portuguese[english]) || english;
  return text.replace(/\{(\w+)\}/g, (whole, name) => values[name] ?? whole);
}

/** A word of the API, such as a status or a field's name. One that a pack or a tenant made up is only tidied. @param {string} name */
export function term(name) {
  if (Object.hasOwn(terms, name)) return terms[name][language() === 'pt-BR' ? 1 : 0];
  const words = String(name).replace(/_id$/, '').replaceAll('_', ' ');
  return words.charAt(0).toUpperCase() + words.slice(1);
}

/** @param {string[]} names @returns {Option[]} */
export const termOptions = (names) => names.map((name) => [name, term(name)]);
