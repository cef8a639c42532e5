/** @import {Option} from '../../core/types.js' */
import { h } from '../../core/dom.js';
import { t } from '../../core/i18n.js';
import { can } from '../../core/session.js';
import { control } from '../../ui/forms.js';
import { icon } from '../../ui/icons.js';
import { button } from '../../ui/parts.js';

const NOT_FOR_CHAT = /\+|^local$|embedding|whisper|tts|transcribe|dall-e|moderation/;

/** @param {string[]} listed The ids of /v1/models. @param {(question: string, model: string, stopped: AbortSignal) => Promise<void>} ask */
export function composer(listed, ask) {
  const names = listed.filter((name) => !NOT_FOR_CHAT.test(name));
  const chosen =
    names.find((name) => name === localStorage.getItem('model')) ??
    names.find((name) => name !== 'extractive') ??
    names[0];
  const model = control({
    name: 'model',
    label: t('Model'),
    type: 'select',
    value: chosen,
    options: names.map((name) => [name, name === 'extractive' ? t('Quotes only (no provider)') : name]),
  });
  /** @type {Option[]} */
  const modes = [
    ['+rag', t('Documents')],
    ['+agent', t('Documents and records')],
    ['plain', t('The model alone')],
  ];
  const offered = can('rag.query') ? modes : modes.slice(2);
  const lastMode = offered.find(([name]) => name === localStorage.getItem('mode')) ?? offered[0];
  const mode = control({ name: 'mode', label: t('Answer from'), type: 'select', value: lastMode[0], options: offered });
  const showMode = () => (mode.node.hidden = model.read() === 'extractive');
  model.node.addEventListener('change', showMode);
  showMode();

  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
    onsubmit(event);
  }
  const input = /** @type {HTMLTextAreaElement} */ (
    h('textarea', { rows: 2, 'aria-label': t('Your question'), placeholder: t('Ask a question…'), onkeydown })
  );
  let running = new AbortController();
  const sender = h('button.button.primary', icon('send'), t('Send'));
  const stopper = button(t('Stop'), () => running.abort());
  stopper.hidden = true;

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    const question = input.value.trim();
    if (!question || sender.hidden) return;
    localStorage.setItem('model', model.read());
    localStorage.setItem('mode', mode.read());
    input.value = '';
    input.focus();
    running = new AbortController();
    [sender.hidden, stopper.hidden] = [true, false];
    await ask(
      question,
      model.read() + (mode.node.hidden || mode.read() === 'plain' ? '' : mode.read()),
      running.signal,
    );
    [sender.hidden, stopper.hidden] = [false, true];
  }
  return h('form.composer', { onsubmit }, input, h('div.composer-bar', model.node, mode.node, sender, stopper));
}
