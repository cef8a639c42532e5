// Export and erasure of one person, who is a user or a record.
/** @import {Json} from '../../core/types.js' */
import { download, post } from '../../core/api.js';
import { each, h, saveJson } from '../../core/dom.js';
import { dateTime, number, shortId } from '../../core/format.js';
import { t, term } from '../../core/i18n.js';
import { can, userName } from '../../core/session.js';
import { dialog, formDialog } from '../../ui/dialogs.js';
import { badge, button, facts, notice, toast } from '../../ui/parts.js';
import { table } from '../../ui/tables.js';

/** @param {Json} request An export or an erasure. */
export function subjectName({ subject_type: type, subject_id: id }) {
  if (type === 'tenant') return t('The whole organisation');
  return type === 'user' ? userName(id) : `${term(type)} ${shortId(id)}`;
}

/** @param {string} path Of the user or the record. */
export async function exportSubject(path) {
  await download(`${path}/export`, `portaria-export-${new Date().toISOString().slice(0, 10)}.zip`, {});
  toast(t('The export has been downloaded.'));
}

/** @param {Json} erasure */
export function showCertificate(erasure) {
  const touched = erasure.stores.filter((/** @type {Json} */ store) => store.found || store.remaining);
  const counts = table(
    [
      [t('Where'), (store) => term(store.store)],
      [t('Found'), (store) => number(store.found), 'number'],
      [t('Removed'), (store) => number(store.removed), 'number'],
      [t('Remaining'), (store) => number(store.remaining), 'number'],
    ],
    touched,
  );
  const mentions = each(erasure.still_mentioned_in, ({ type, id }) => h('li', `${term(type)} `, h('code', id)));
  const save = () => saveJson(erasure, `erasure-${erasure.id}.json`);
  const isComplete = erasure.status === 'completed';
  const content = [
    erasure.status === 'pending' &&
      notice('info', t('Nothing is erased until someone who manages privacy confirms it.')),
    facts([
      [t('Status'), badge(erasure.status)],
      [t('Whose data'), subjectName(erasure)],
      [t('Asked by'), `${userName(erasure.requested_by)} · ${dateTime(erasure.created_at)}`],
      isComplete && [t('Completed'), dateTime(erasure.completed_at)],
      isComplete && [t('Places searched'), number(erasure.stores.length)],
      erasure.sha256 && ['SHA-256', h('code', erasure.sha256)],
    ]),
    touched.length > 0 && counts,
    mentions.length > 0 &&
      notice('warn', t('These still mention the person, and are left for you to decide on:'), h('ul.plain', mentions)),
    isComplete && h('div', button(t('Download the certificate'), save, { icon: 'download' })),
  ];
  dialog(isComplete ? t('Certificate of erasure') : t('Erasure request'), content, 'drawer');
}

/** @param {{route: string, name: string, lead?: string}} erasure @param {() => unknown} onChange */
export const confirmErasure = ({ route, name, lead }, onChange) =>
  formDialog({
    title: t('Erase the data of {name}?', { name }),
    lead,
    fields: [
      { name: 'isUnderstood', label: t('I understand that this cannot be undone'), type: 'checkbox', required: true },
    ],
    submit: t('Erase'),
    danger: true,
    async onSubmit() {
      const erasure = await post(route);
      await onChange();
      showCertificate(erasure);
    },
  });

/** @param {string} path Of the user or the record. @param {string} name @param {() => unknown} onChange */
export function eraseSubject(path, name, onChange) {
  const lead = t('Their personal data and conversations are removed, and so are mentions of them elsewhere.');
  confirmErasure({ route: `${path}/erase`, name, lead }, onChange);
}

/** A part of a person's drawer. @param {string} path @param {string} name @param {() => unknown} onChange */
export const personalData = (path, name, onChange) =>
  can('privacy.manage') && [
    h('h3', t('Personal data')),
    h(
      'div.row',
      button(t('Export'), () => exportSubject(path), { icon: 'download' }),
      button(t('Erase…'), () => eraseSubject(path, name, onChange), { kind: 'danger' }),
    ),
  ];
