/** @import {Json} from '../../core/types.js' */
import { explain, get, upload } from '../../core/api.js';
import { fill, h } from '../../core/dom.js';
import { t } from '../../core/i18n.js';
import { defaultLevel, levelOptions } from '../../core/session.js';
import { group } from '../../ui/forms.js';
import { icon } from '../../ui/icons.js';
import { badge, button } from '../../ui/parts.js';

/** One file's line, which follows it until it is ready. @param {File} file @param {Json} settings @param {() => void} onChange */
function transfer(file, settings, onChange) {
  const progress = h('progress', { value: 0, 'aria-label': file.name });
  const status = h('div.row', t('Waiting…'));
  const node = h('li', h('span', file.name), progress, status);

  /** @param {Json} stored */
  async function follow(stored) {
    while (['pending', 'searchable'].includes(stored.status) && node.isConnected) {
      fill(status, stored.status === 'pending' ? t('Reading…') : t('Found by keywords; indexing its meaning…'));
      if (stored.embedded_chunks) progress.setAttribute('value', String(stored.embedded_chunks / stored.chunks));
      await new Promise((resolve) => setTimeout(resolve, 1500));
      stored = await get(`/v1/documents/${stored.id}`);
    }
    progress.setAttribute('value', '1');
    fill(status, badge(stored.status), stored.warning);
    if (node.isConnected) onChange();
  }

  /** @param {unknown} error */
  function fail(error) {
    progress.remove();
    fill(status, h('span.problem', { role: 'alert' }, explain(error)));
  }

  async function start() {
    fill(status, t('Sending…'));
    const stored = await upload('/v1/documents', { file, ...settings }, (share) =>
      share < 1 ? progress.setAttribute('value', String(share)) : progress.removeAttribute('value'),
    );
    onChange();
    follow(stored).catch(fail);
  }
  return { node, start: () => start().catch(fail) };
}

/** @param {() => void} onChange */
export function uploader(onChange) {
  const settings = group([
    { name: 'access_level', label: t('Access level'), type: 'select', value: defaultLevel(), options: levelOptions() },
    { name: 'category', label: t('Category'), attributes: { placeholder: t('Optional') } },
  ]);
  const transfers = h('ul.transfers', { 'aria-live': 'polite' });
  // One at a time, so that a hundred files do not take every connection.
  let queue = Promise.resolve();

  /** @param {FileList | null | undefined} files */
  function add(files) {
    for (const file of files ?? []) {
      const { node, start } = transfer(file, settings.read(), onChange);
      transfers.append(node);
      queue = queue.then(start);
    }
    picker.value = '';
  }

  /** @param {DragEvent} event */
  function onDrag(event) {
    event.preventDefault();
    zone.classList.toggle('over', event.type === 'dragover');
    if (event.type === 'drop') add(event.dataTransfer?.files);
  }

  const picker = /** @type {HTMLInputElement} */ (
    h('input', { type: 'file', multiple: true, hidden: true, onchange: () => add(picker.files) })
  );
  const zone = h(
    'div.dropzone',
    { ondragover: onDrag, ondragleave: onDrag, ondrop: onDrag },
    icon('upload'),
    h(
      'div',
      t('Drop files here, or'),
      ' ',
      button(t('choose files'), () => picker.click(), { kind: 'link' }),
    ),
    h('small.muted', t('PDF, Word, Excel, PowerPoint, HTML, Markdown, CSV, e-mail or text')),
    picker,
  );
  return h('section.card', h('div.uploader', zone, settings.node), transfers);
}
