/** @import {Child, Json, Visit} from '../../core/types.js' */
import { ApiError, explain, listAll, post, send, serverEvents } from '../../core/api.js';
import { fill, h, isNarrow } from '../../core/dom.js';
import { t } from '../../core/i18n.js';
import { replacePath } from '../../core/router.js';
import { mayUpload } from '../../core/session.js';
import { dialog } from '../../ui/dialogs.js';
import { button, empty, remote } from '../../ui/parts.js';
import { answer } from './answer.js';
import { composer } from './composer.js';
import { conversationList } from './conversations.js';

/** The server keeps no passages with a conversation, so those of recent answers are kept here. @type {Map<string, Json>} */
const extrasByRequest = new Map();

/** @param {Json} message */
const textOf = ({ content }) =>
  Array.isArray(content) ? content.map((part) => part.text ?? '').join('\n') : (content ?? '');

/** @param {Json} body @param {ReturnType<typeof answer>} reply @param {AbortSignal} signal */
async function streamInto(body, reply, signal) {
  const response = await send('POST', '/v1/chat/completions', {
    body,
    signal,
    headers: { 'x-portaria-keep-prompt': 'true' },
  });
  reply.state.requestId = response.headers.get('x-request-id') ?? '';
  extrasByRequest.set(reply.state.requestId, reply.state);
  for await (const data of serverEvents(response)) {
    if (data === '[DONE]') return;
    const chunk = JSON.parse(data);
    if (chunk.error) throw new ApiError(502, chunk.error);
    reply.take(chunk);
  }
  throw new Error(t('The answer was cut short.'));
}

function sidePanel() {
  const node = h('aside.chat-panel', {
    hidden: true,
    onkeydown: (/** @type {KeyboardEvent} */ event) => event.key === 'Escape' && close(),
  });
  /** @type {any} */
  let opener;
  function close() {
    node.hidden = true;
    opener?.focus();
  }
  /** @param {string} title @param {Child} content */
  function open(title, content) {
    if (isNarrow()) return void dialog(title, content, 'drawer');
    opener = document.activeElement;
    const heading = h('h2', { tabindex: -1 }, title);
    fill(
      node,
      h('header', heading, button(t('Close'), close, { kind: 'quiet', icon: 'close', iconOnly: true })),
      h('div.stack', content),
    );
    node.ariaLabel = title;
    node.hidden = false;
    heading.focus();
  }
  return { node, open };
}

/** @param {Visit} visit */
export function chatView({ parts, signal }) {
  let conversation = parts[0];
  const panel = sidePanel();
  const history = conversationList(() => conversation);
  const turns = h('div.turns', { role: 'log', 'aria-label': t('Conversation') });
  const scroller = h('div.chat-scroll');

  /** @param {string} question @param {string} model @param {AbortSignal} stopped */
  async function ask(question, model, stopped) {
    const reply = answer(panel.open, { isRunning: true });
    turns.querySelector('.empty')?.remove();
    turns.append(h('div.question', question), reply.node);
    scroller.scrollTop = scroller.scrollHeight;
    try {
      conversation ??= (await post('/v1/conversations')).id;
      if (!signal.aborted) replacePath(`chat/${conversation}`);
      await streamInto(
        { model, conversation, stream: true, messages: [{ role: 'user', content: question }] },
        reply,
        AbortSignal.any([signal, stopped]),
      );
      reply.finish();
    } catch (error) {
      reply.finish(stopped.aborted ? { warning: t('You stopped this answer.') } : { problem: explain(error) });
    }
    if (!signal.aborted) history.reload();
  }

  // The newest text stays in sight, unless the user has scrolled up to read.
  let lastHeight = 0;
  new ResizeObserver(() => {
    if (scroller.scrollTop + scroller.clientHeight >= lastHeight - 80) scroller.scrollTop = scroller.scrollHeight;
    lastHeight = scroller.scrollHeight;
  }).observe(turns);

  const thread = remote(async () => {
    const [models, messages] = await Promise.all([
      listAll('/v1/models'),
      conversation ? listAll(`/v1/conversations/${conversation}/messages`) : [],
    ]);
    /** @type {string[]} */
    let questions = [];
    const earlier = messages.map(({ message, request_id: requestId }) => {
      const text = textOf(message);
      if (message.role === 'assistant')
        return answer(panel.open, { ...extrasByRequest.get(requestId), requestId, text, questions }).node;
      if (message.role !== 'user') return null;
      questions = [...questions.slice(-3), text];
      return h('div.question', text);
    });
    const upload = mayUpload() && h('a', { href: '#/documents' }, t('Add documents'));
    const welcome = empty(
      'chat',
      t('What would you like to know?'),
      t('Answers cite the documents that you may read. Personal data is masked before it reaches a provider.'),
      upload,
    );
    fill(turns, earlier.length ? earlier : welcome);
    fill(scroller, turns);
    return [
      scroller,
      composer(
        models.map((model) => model.id),
        ask,
      ),
    ];
  });

  const showHistory = button(
    t('History'),
    () =>
      dialog(
        t('Conversations'),
        conversationList(() => conversation),
        'drawer',
      ),
    { icon: 'list' },
  );
  return h(
    'div.chat',
    h('aside.chat-history', { 'aria-label': t('Conversations') }, history),
    h('section.chat-main', h('header', h('h1', { tabindex: -1 }, t('Chat')), showHistory), thread),
    panel.node,
  );
}
