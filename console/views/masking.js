/** @import {Field, Json} from '../core/types.js' */
import { ApiError, explain, get, post, put } from '../core/api.js';
import { debounced, each, h } from '../core/dom.js';
import { t, term, termOptions } from '../core/i18n.js';
import { control, form, group, itemsOf, repeated } from '../ui/forms.js';
import { maskedText } from '../ui/masked-text.js';
import { badge, card, notice, page, remote, toast } from '../ui/parts.js';

const ACTIONS = ['mask', 'redact', 'block', 'allow'];

/** @param {Json} policy @returns {Field[]} */
function policyFields(policy) {
  const actions = group(
    Object.entries(policy.actions).map(([name, value]) => ({
      name,
      label: term(name),
      type: 'select',
      value,
      options: termOptions(ACTIONS),
    })),
    'settings-grid',
  );
  const help = h(
    'small.muted',
    t('A masked value comes back in the answer, and a redacted one does not. A blocked one stops the call.'),
  );
  const patterns = repeated({
    label: t('Your own patterns'),
    add: t('Add a pattern'),
    values: policy.patterns,
    item: (pattern) =>
      group(
        [
          {
            name: 'label',
            label: t('Label'),
            required: true,
            value: pattern?.label,
            attributes: { placeholder: 'STUDENT_ID' },
          },
          {
            name: 'regex',
            label: t('Regular expression'),
            required: true,
            value: pattern?.regex,
            attributes: { class: 'mono', placeholder: '\\bRA\\d{6}\\b' },
          },
          {
            name: 'action',
            label: t('Action'),
            type: 'select',
            value: pattern?.action ?? 'mask',
            options: termOptions(ACTIONS),
          },
        ],
        'inline-fields',
      ),
  });
  const allowed = control({
    name: 'allow',
    label: t('Never mask these'),
    type: 'textarea',
    value: policy.allow.join('\n'),
    hint: t('One value on each line.'),
  });
  /** @param {string} name @param {string} label @returns {Field} */
  const medium = (name, label) => ({
    name,
    label,
    type: 'select',
    value: policy[name],
    options: termOptions(['allow', 'refuse']),
  });
  const media = group(
    [medium('images', t('Images')), medium('audio', t('Audio')), medium('files', t('Attached files'))],
    'inline-fields',
  );
  return [
    {
      name: 'actions',
      label: '',
      control: { node: h('fieldset', h('legend', t('Kinds of data')), help, actions.node), read: actions.read },
    },
    { name: 'patterns', label: '', control: patterns },
    { name: 'allow', label: '', control: { node: allowed.node, read: () => itemsOf(allowed.read() ?? '', '\n') } },
    {
      name: 'media',
      label: '',
      control: { node: h('fieldset', h('legend', t('What cannot be masked')), media.node), read: media.read },
    },
    {
      name: 'exempt_local_providers',
      label: t('Do not mask for providers on your own premises'),
      type: 'checkbox',
      value: policy.exempt_local_providers,
    },
    {
      name: 'name_model',
      label: t('Also find names with the local model'),
      type: 'checkbox',
      value: policy.name_model,
      hint: t('Whoever runs the server must turn it on first.'),
    },
  ];
}

/** @param {Json} values */
const policyOf = ({ media, ...rest }) => ({ ...rest, ...media });

/** @param {string | null} text @param {Json} policy */
async function previewOf(text, policy) {
  if (!text) return h('p.muted', t('Type something to see it masked.'));
  const patterns = policy.patterns.filter((/** @type {Json} */ pattern) => pattern.label && pattern.regex);
  try {
    const [{ text: masked, spans }] = (
      await post('/v1/pii/preview', { texts: [text], policy: { ...policy, patterns } })
    ).data;
    const blocked = each(spans, (span) => span.action === 'block' && term(span.label)).filter(Boolean);
    if (blocked.length)
      return notice('bad', t('This call would be refused, because of: {names}.', { names: blocked.join(', ') }));
    return [
      maskedText(masked),
      h(
        'div.row',
        [...new Set(each(spans, (span) => `${term(span.label)} · ${term(span.action)}`))].map((label) =>
          badge('found', label),
        ),
      ),
    ];
  } catch (error) {
    // A pattern that is half typed is no failure of the page.
    if (error instanceof ApiError && error.status < 500) return notice('warn', explain(error));
    throw error;
  }
}

export const maskingView = () =>
  page(
    { title: t('Masking'), lead: t('Personal data is replaced before a call leaves, and put back in the answer.') },
    remote(async () => {
      const editor = form({
        fields: policyFields(await get('/v1/pii/policy')),
        submit: t('Save the policy'),
        onSubmit: (values) => put('/v1/pii/policy', policyOf(values)).then(() => toast(t('Saved.'))),
      });
      const example = t('Send the contract to Ana Souza, CPF 529.982.247-25, at ana@example.com or +55 11 91234-5678.');
      const sample = control({
        name: 'sample',
        label: t('Someone writes'),
        type: 'textarea',
        value: example,
        attributes: { rows: 4 },
      });
      const preview = remote(() => previewOf(sample.read(), policyOf(editor.read())));
      preview.ariaLive = 'polite';
      return h(
        'div.masking',
        { oninput: debounced(preview.reload) },
        card(
          { title: t('Live preview'), lead: t('It follows your changes before you save them.') },
          sample.node,
          h('div.tight', h('h3', t('The provider reads')), preview),
        ),
        card({ title: t('Policy') }, editor),
      );
    }),
  );
