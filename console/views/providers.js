/** @import {Field, Json} from '../core/types.js' */
import { patch, post, remove } from '../core/api.js';
import { h } from '../core/dom.js';
import { date } from '../core/format.js';
import { t } from '../core/i18n.js';
import { formDialog } from '../ui/dialogs.js';
import { group, withoutNulls } from '../ui/forms.js';
import { badge, button, disclosure, empty, page, toast, twoLines } from '../ui/parts.js';
import { pagedTable } from '../ui/tables.js';

const PATH = '/v1/provider-keys';
const KINDS = ['openai', 'anthropic', 'gemini', 'azure', 'vertex'];

/** @returns {Field} */
const secretField = () => ({
  name: 'api_key',
  label: t('API key'),
  type: 'password',
  hint: t('It is stored encrypted, and never shown again.'),
  attributes: { autocomplete: 'off' },
});
/** @returns {Field} */
const vaultField = () => ({ name: 'key_ref', label: t('Or a reference in your vault') });
/** @param {boolean} value @returns {Field} */
const fallbackField = (value) => ({
  name: 'fall_back_to_managed',
  label: t('If it fails, use the operator’s key'),
  type: 'checkbox',
  value,
  hint: t('Those calls are then invoiced to you.'),
});

/** @param {() => unknown} onChange */
function addKey(onChange) {
  const advanced = group([
    vaultField(),
    {
      name: 'kind',
      label: t('Protocol'),
      type: 'select',
      blank: t('Automatic'),
      options: KINDS.map((kind) => [kind, kind]),
    },
    { name: 'base_url', label: t('Base URL'), type: 'url' },
    { name: 'api_version', label: t('API version') },
    { name: 'location', label: t('Vertex AI location') },
    { name: 'region', label: t('Region') },
  ]);
  const node = disclosure(
    t('Address, region and vault'),
    advanced.node,
    h(
      'datalist',
      { id: 'providers' },
      KINDS.map((value) => h('option', { value })),
    ),
  );
  formDialog({
    title: t('Add a provider key'),
    fields: [
      {
        name: 'provider',
        label: t('Provider'),
        required: true,
        hint: t('Such as openai, anthropic or gemini. It replaces your key for that provider.'),
        attributes: { list: 'providers' },
      },
      secretField(),
      fallbackField(false),
      { name: 'more', label: '', control: { node, read: advanced.read } },
    ],
    submit: t('Add'),
    done: t('Saved.'),
    onSubmit: ({ more, ...values }) => post(PATH, withoutNulls({ ...values, ...more })).then(onChange),
  });
}

/** @param {Json} key @param {() => unknown} onChange */
function actions(key, onChange) {
  const path = `${PATH}/${key.id}`;
  const name = key.provider;
  const test = async () => {
    const { ok, error } = await post(`${path}/test`);
    toast(ok ? t('The provider accepted the key.') : (error?.message ?? error), ok ? 'good' : 'bad');
  };
  const edit = () =>
    formDialog({
      title: t('Edit {name}', { name }),
      fields: [fallbackField(key.fall_back_to_managed)],
      submit: t('Save'),
      onSubmit: (values) => patch(path, values).then(onChange),
    });
  const rotate = () =>
    formDialog({
      title: t('Replace the key for {name}', { name }),
      fields: [secretField(), vaultField()],
      submit: t('Replace'),
      done: t('Saved.'),
      onSubmit: (values) => post(`${path}/rotate`, withoutNulls(values)).then(onChange),
    });
  const revoke = () =>
    formDialog({
      title: t('Revoke “{name}”?', { name }),
      lead: t('Calls to this provider then use the operator’s key, if there is one.'),
      submit: t('Revoke'),
      danger: true,
      done: t('Revoked.'),
      onSubmit: () => remove(path).then(onChange),
    });
  return [
    button(t('Test'), test, { kind: 'quiet' }),
    button(t('Edit'), edit, { kind: 'quiet' }),
    button(t('Replace'), rotate, { kind: 'quiet' }),
    button(t('Revoke'), revoke, { kind: 'quiet' }),
  ];
}

export function providersView() {
  const reload = () => list.reload();
  /** @type {ReturnType<typeof pagedTable>} */
  const list = pagedTable({
    path: PATH,
    columns: [
      [t('Provider'), (key) => twoLines(key.provider, [key.base_url, key.region].filter(Boolean).join(' · '))],
      [t('Status'), (key) => badge(key.status)],
      [t('If it fails'), (key) => (key.fall_back_to_managed ? t('Use the operator’s key') : t('The call fails'))],
      [t('Last changed'), (key) => date(key.rotated_at ?? key.created_at), 'nowrap'],
      [t('Actions'), (key) => key.status === 'active' && actions(key, reload), 'actions'],
    ],
    whenEmpty: () =>
      empty(
        'key',
        t('No keys of your own'),
        t('Calls use the operator’s keys. Add your own to be billed by the provider directly.'),
      ),
  });
  return page(
    {
      title: t('Provider keys'),
      lead: t('Your own accounts with model providers. They are used ahead of the operator’s.'),
      actions: button(t('Add a provider key'), () => addKey(reload), { kind: 'primary', icon: 'plus' }),
    },
    list,
  );
}
