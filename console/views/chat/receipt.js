/** @import {Json} from '../../core/types.js' */
import { get } from '../../core/api.js';
import { each, h } from '../../core/dom.js';
import { money, number } from '../../core/format.js';
import { t, term } from '../../core/i18n.js';
import { maskedText } from '../../ui/masked-text.js';
import { badge, disclosure, facts, jsonBlock, notice, remote } from '../../ui/parts.js';

/** @param {Json} message */
function sentMessage({ role, content, tool_calls: calls }) {
  const said = typeof content === 'string' ? content : content && JSON.stringify(content);
  const called = each(calls, (call) => `${call.function?.name} ${call.function?.arguments}`);
  const text = maskedText([said, ...called].filter(Boolean).join('\n'));
  if (role === 'user' || role === 'assistant')
    return h('div.tight', h('h3', role === 'user' ? t('Your message') : t('The model')), text);
  return disclosure(role === 'tool' ? t('A tool’s result') : t('Instructions'), text);
}

/** @param {Json} call */
function prompt({ provider_saw: sent, model }) {
  if (sent) return [...each(sent.messages, sentMessage), disclosure(t('The whole request'), jsonBlock(sent))];
  if (model === 'extractive')
    return notice('good', t('No provider wrote this answer: it was quoted from your documents.'));
  return notice('info', t('The text that was sent is kept for a day, and only for the person who asked.'));
}

/** @param {string} requestId */
export const receipt = (requestId) =>
  remote(async () => {
    const call = await get(`/v1/requests/${requestId}`);
    const masked = Object.entries(call.masked ?? {}).map(([kind, count]) => badge('ok', `${term(kind)} × ${count}`));
    const steps = Object.entries(call.step_micros ?? {}).map(
      ([step, micros]) =>
        /** @type {[string, string]} */ ([step, `${number(micros / 1000, { maximumFractionDigits: 1 })} ms`]),
    );
    return [
      facts([
        [t('Model'), `${call.provider} / ${call.model}`],
        [t('Masked'), masked.length ? h('div.row', masked) : t('Nothing')],
        [
          t('Tokens'),
          t('{input} in, {output} out', { input: number(call.input_tokens), output: number(call.output_tokens) }),
        ],
        [t('Cost'), money(call.cost ?? null, call.currency)],
      ]),
      call.tools?.length > 0 &&
        h('small.muted', t('These figures are for the agent’s first round. The text below is from its last.')),
      h('div.stack', prompt(call)),
      disclosure(t('Timing'), facts([...steps, [t('Request'), h('code', requestId)]])),
    ];
  });
