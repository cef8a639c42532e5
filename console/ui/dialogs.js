// Native dialogs, which trap the focus, close on Escape and give the focus back.
/** @import {Child} from '../core/types.js' */
/** @import {Fields, Form} from './forms.js' */
import { h, uniqueId } from '../core/dom.js';
import { t } from '../core/i18n.js';
import { focusFirstField, form } from './forms.js';
import { button, notice, toast } from './parts.js';

/** @param {string} title @param {Child} content @param {'narrow' | 'wide' | 'drawer'} shape */
export function dialog(title, content, shape = 'narrow') {
  const id = uniqueId();
  const closer = button(t('Close'), () => node.close(), { kind: 'quiet', icon: 'close', iconOnly: true });
  const node = /** @type {HTMLDialogElement} */ (
    h(
      'dialog',
      { class: shape, 'aria-labelledby': id, onclose: () => node.remove() },
      h('header', h('h2', { id }, title), closer),
      h('div.stack', content),
    )
  );
  // A drawer holds nothing that was typed, so a click beside it can close it.
  if (shape === 'drawer') node.addEventListener('click', (event) => event.target === node && node.close());
  document.body.append(node);
  node.showModal();
  return node;
}

export const closeDialogs = () => document.querySelectorAll('dialog').forEach((node) => node.close());

/** Closes once `onSubmit` has succeeded, and then says `done`.
 * @param {Omit<Form, 'fields'> & {title: string, fields?: Fields, lead?: string, done?: string, wide?: boolean}} options */
export function formDialog({ title, lead, done, wide, fields = [], onSubmit, ...rest }) {
  const cancel = button(t('Cancel'), () => node.close());
  const content = form({
    ...rest,
    fields,
    layout: wide ? 'columns' : 'fields',
    beside: cancel,
    async onSubmit(values) {
      await onSubmit(values);
      node.close();
      if (done) toast(done);
    },
  });
  const node = dialog(title, [lead && h('p.muted', lead), content], wide ? 'wide' : 'narrow');
  cancel.focus({ preventScroll: true });
  focusFirstField(content);
}

/** @param {string} text */
export function copyable(text) {
  const value = h('code.secret', text);
  const copy = async () => {
    getSelection()?.selectAllChildren(value);
    // There is no clipboard on plain HTTP; the text is then left selected.
    if (!navigator.clipboard) return;
    await navigator.clipboard.writeText(text);
    toast(t('Copied.'));
  };
  return h('div.copyable', value, button(t('Copy'), copy));
}

/** @param {string} title @param {string} lead @param {string} secret */
export const secretDialog = (title, lead, secret) =>
  dialog(title, [h('p.muted', lead), copyable(secret), notice('warn', t('Copy it now: it is shown only this once.'))]);
