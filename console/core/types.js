// Types that many files share. Nothing here runs.

/** @typedef {Record<string, any>} Json An object of the API, as /openapi.json describes it. */
/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Array<Leaf | Array<Leaf | Leaf[]>>} Child What `h` takes as content. */
/** @typedef {{parts: string[], signal: AbortSignal}} Visit The path after the view's name, and a signal for leaving it. */
/** @typedef {[value: string, label: string]} Option */
/** @typedef {[title: string, cell: (row: Json) => Child, kind?: 'number' | 'actions' | 'nowrap']} Column */
/** @typedef {{node: HTMLElement, read: () => any}} Control */

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} label
 * @property {string} [type] An input's type, or `textarea`, `json`, `words`, `decimal` or `select`.
 * @property {any} [value]
 * @property {boolean} [required]
 * @property {string | null} [hint]
 * @property {Option[]} [options]
 * @property {string} [blank] What a select calls having no value.
 * @property {Json} [attributes]
 * @property {Control} [control] A ready-made control, in place of one made from `type`.
 */

export {};
