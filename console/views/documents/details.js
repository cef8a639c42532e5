/** @import {Json} from '../../core/types.js' */
import { get, listAll, patch, post, remove, upload } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { bytes, date, dateTime, NOTHING, number } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { can, levelOptions, mayUpload, userName } from '../../core/session.js';
import { dialog, formDialog } from '../../ui/dialogs.js';
import { badge, button, facts, notice, remote, twoLines } from '../../ui/parts.js';
import { table } from '../../ui/tables.js';

/** @param {string} id @param {string} title @param {string} [quoted] A passage to mark and scroll to. */
export function readDocument(id, title, quoted) {
  const content = remote(async () => {
    const { text } = await get(`/v1/documents/${id}/text`);
    const start = quoted ? text.indexOf(quoted) : -1;
    if (!quoted || start < 0) return h('div.text-block', text);
    const mark = h('mark', quoted);
    requestAnimationFrame(() => mark.scrollIntoView({ block: 'center' }));
    return h('div.text-block', text.slice(0, start), mark, text.slice(start + quoted.length));
  });
  dialog(title, content, 'wide');
}

/** @param {string} path */
const readers = (path) =>
  remote(async () => {
    const people = await listAll(`${path}/readers`);
    if (!people.length) return h('p.muted', t('Nobody has seen it yet.'));
    return table(
      [
        [t('User'), (user) => user.name || user.email],
        [t('Times'), (user) => number(user.times), 'number'],
        [t('Last seen'), (user) => dateTime(user.last_at)],
      ],
      people,
    );
  });

/** @param {Json} file @param {(current: Json | null) => unknown} changed */
function actions(file, changed) {
  const path = `/v1/documents/${file.id}`;
  const edit = () =>
    formDialog({
      title: t('Change access'),
      fields: [
        {
          name: 'access_level',
          label: t('Access level'),
          type: 'select',
          value: file.access_level,
          options: levelOptions(),
        },
        { name: 'category', label: t('Category'), value: file.category },
      ],
      submit: t('Save'),
      done: t('Saved.'),
      onSubmit: (values) => patch(path, values).then(() => changed(file)),
    });
  const replace = () =>
    formDialog({
      title: t('New version'),
      lead: t('It keeps the title, level and category. Earlier versions stay readable.'),
      fields: [{ name: 'file', label: t('File'), type: 'file', required: true }],
      submit: t('Upload'),
      onSubmit: (values) => upload('/v1/documents', { ...values, previous_version_id: file.id }).then(changed),
    });
  const confirmDeletion = () =>
    formDialog({
      title: t('Delete “{name}”?', { name: file.title }),
      lead: t('All its versions are deleted. This cannot be undone.'),
      submit: t('Delete'),
      danger: true,
      done: t('Deleted.'),
      onSubmit: () => remove(path).then(() => changed(null)),
    });
  return h(
    'div.row',
    button(t('Read'), () => readDocument(file.id, file.title)),
    can('document.write') && button(t('Change access'), edit),
    mayUpload() && button(t('New version'), replace),
    mayUpload() &&
      (file.embeddings_expire_at || file.embeddings_expired) &&
      button(t('Renew'), () => post(`${path}/renew`).then(() => changed(file))),
    can('document.delete') && button(t('Delete'), confirmDeletion, { kind: 'danger' }),
  );
}

/** @param {string} id @param {() => void} onChange */
export function showDocument(id, onChange) {
  /** @param {Json | null} current */
  function changed(current) {
    onChange();
    if (!current) return drawer.close();
    id = current.id;
    return content.reload();
  }
  const content = remote(async () => {
    const path = `/v1/documents/${id}`;
    const [file, versions] = await Promise.all([get(path), listAll(`${path}/versions`)]);
    /** @param {Json} version */
    const versionActions = (version) =>
      version.id === id
        ? badge('active', t('Current'))
        : [
            button(t('Read'), () => readDocument(version.id, version.title), { kind: 'quiet' }),
            mayUpload() &&
              button(t('Restore'), () => post(`/v1/documents/${version.id}/restore`).then(changed), { kind: 'quiet' }),
          ];
    return [
      h('h3.subject', file.title),
      actions(file, changed),
      file.warning && notice('warn', file.warning),
      file.embeddings_expire_at &&
        notice(
          'warn',
          t('Unless it is renewed, from {date} it is found by keywords alone.', {
            date: date(file.embeddings_expire_at),
          }),
        ),
      facts([
        [t('Status'), badge(file.status)],
        [t('Access level'), badge(file.access_level)],
        [t('Category'), file.category ?? NOTHING],
        [t('File'), `${file.format} · ${bytes(file.size_bytes)}`],
        [t('Passages'), number(file.chunks)],
      ]),
      h('h3', t('Versions')),
      table(
        [
          [t('Version'), (version) => t('Version {version}', version)],
          [t('Added'), (version) => twoLines(dateTime(version.created_at), userName(version.created_by))],
          [t('Actions'), versionActions, 'actions'],
        ],
        versions.sort((a, b) => b.version - a.version),
      ),
      can('audit.view') && [h('h3', t('Who has seen it')), readers(path)],
    ];
  });
  const drawer = dialog(t('Document'), content, 'drawer');
}
