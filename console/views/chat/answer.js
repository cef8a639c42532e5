// One answer: the tools that ran, its text, its sources and its receipt.
/** @import {Child, Json} from '../../core/types.js' */
import { get, post } from '../../core/api.js';
import { each, fill, h } from '../../core/dom.js';
import { t, term } from '../../core/i18n.js';
import { session } from '../../core/session.js';
import { icon } from '../../ui/icons.js';
import { markdown } from '../../ui/markdown.js';
import { badge, button, notice, remote } from '../../ui/parts.js';
import { passage } from '../documents/passage.js';
import { receipt } from './receipt.js';

/** The receipt of an older answer tells which passage was cited, and the same search usually finds its text again.
 * @param {Json} earlier @param {number} number */
const rememberedSource = ({ requestId, questions }, number) =>
  remote(async () => {
    const lost = notice('info', t('The passages of earlier answers are not kept. Ask again to see them.'));
    const place = (await get(`/v1/requests/${requestId}`)).passages?.[number - 1];
    if (!place) return lost;
    const found = await post('/v1/search', { query: questions.at(-1), history: questions.slice(-4, -1) });
    const hit = found.data.find((/** @type {Json} */ candidate) => candidate.chunk_id === place.chunk_id);
    if (hit) return passage(hit);
    const { title, version } = await get(`/v1/documents/${place.document_id}`);
    return [passage({ ...place, title, version }), lost];
  });

/** A tool on records is called ENTITY_VERB. @param {string} tool */
function toolName(tool) {
  const [entity] = session.entities
    .filter(({ name }) => tool.startsWith(`${name}_`))
    .sort((a, b) => b.name.length - a.name.length);
  if (entity) return `${term(entity.name)}: ${term(tool.slice(entity.name.length + 1))}`;
  return tool === 'search' ? t('Search the documents') : term(tool);
}

/** @param {Json} call */
const toolCall = ({ tool, outcome }) =>
  h(
    'li',
    { title: tool },
    icon(tool === 'search' ? 'search' : 'table'),
    toolName(tool),
    outcome === 'pending_approval' ? h('a', { href: '#/approvals' }, badge(outcome)) : badge(outcome),
  );

/** @param {(title: string, content: Child) => void} showAside @param {Json} known */
export function answer(showAside, known) {
  /** @type {Json} */
  const state = { text: '', tools: [], ...known };
  const node = h('article.answer');
  /** @param {number} number */
  const sourceNumbered = (number) =>
    state.citations?.find((/** @type {Json} */ citation) => citation.number === number);

  /** @param {number} number */
  function open(number) {
    const source = sourceNumbered(number);
    showAside(t('Source {number}', { number }), source ? passage(source) : rememberedSource(state, number));
  }

  function draw() {
    /** @type {Set<number>} */
    const cited = new Set();
    const text = markdown(state.text, (number) => {
      if (!sourceNumbered(number) && (state.citations || state.isRunning)) return null;
      cited.add(number);
      return h(
        'button.citation',
        { type: 'button', 'aria-label': t('Source {number}', { number }), onclick: () => open(number) },
        number,
      );
    });
    const sources = [...cited]
      .sort((a, b) => a - b)
      .map(sourceNumbered)
      .filter(Boolean)
      .map(({ number, title }) =>
        h(
          'button.source',
          { type: 'button', onclick: () => open(number) },
          h('span.citation', number),
          h('span', title),
        ),
      );
    const showReceipt = () => showAside(t('What the provider saw'), receipt(state.requestId));
    node.ariaBusy = String(Boolean(state.isRunning));
    fill(
      node,
      state.tools.length > 0 && h('ul.tool-calls', { 'aria-label': t('Tools used') }, each(state.tools, toolCall)),
      h('div.prose', text),
      state.isRunning && h('div.working', state.text ? '' : t('Working on it…')),
      state.warning && notice('warn', state.warning),
      state.problem && notice('bad', state.problem),
      !state.isRunning &&
        state.requestId &&
        h('footer.row', sources, button(t('What the provider saw'), showReceipt, { kind: 'quiet', icon: 'eye' })),
    );
  }

  let frame = 0;
  draw();
  return {
    node,
    state,
    /** @param {Json} chunk One event of the stream. */
    take({ choices, portaria = {} }) {
      state.text += choices?.[0]?.delta?.content ?? choices?.[0]?.delta?.refusal ?? '';
      if (portaria.tool_call) state.tools.push(portaria.tool_call);
      state.citations = portaria.citations ?? state.citations;
      state.warning =
        choices?.[0]?.finish_reason === 'length'
          ? t('The answer reached a limit and stopped early.')
          : (portaria.warning ?? state.warning);
      cancelAnimationFrame(frame);
      frame = requestAnimationFrame(draw);
    },
    /** @param {{warning?: string, problem?: string}} [outcome] */
    finish(outcome) {
      cancelAnimationFrame(frame);
      Object.assign(state, { isRunning: false, citations: state.citations ?? [] }, outcome);
      draw();
    },
  };
}
