/** @import {Json, Visit} from '../../core/types.js' */
import { bytes, date, NOTHING } from '../../core/format.js';
import { t } from '../../core/i18n.js';
import { can, mayUpload } from '../../core/session.js';
import { filters } from '../../ui/forms.js';
import { badge, empty, nothingMatches, page, tabs, twoLines } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { showDocument } from './details.js';
import { searchTester } from './search.js';
import { uploader } from './upload.js';

/** @param {Json} file */
const status = (file) =>
  file.embeddings_expire_at && !file.embeddings_expired ? badge('warning', t('Renew soon')) : badge(file.status);

function library() {
  const filter = filters([{ name: 'category', label: t('Filter by category'), type: 'search' }], () => list.reload());
  const list = pagedTable({
    path: '/v1/documents',
    query: filter.read,
    columns: [
      [t('Title'), (file) => twoLines(file.title, `${t('Version {version}', file)} · ${bytes(file.size_bytes)}`)],
      [t('Access level'), (file) => badge(file.access_level)],
      [t('Category'), (file) => file.category ?? NOTHING],
      [t('Status'), status],
      [t('Added'), (file) => date(file.created_at), 'nowrap'],
    ],
    open: (file) => showDocument(file.id, list.reload),
    whenEmpty() {
      if (filter.read().category) return nothingMatches();
      return empty(
        'document',
        t('No documents yet'),
        mayUpload()
          ? t('Add a file above, and then ask about it in the chat.')
          : t('Documents that you may read will appear here.'),
      );
    },
  });
  return [mayUpload() && uploader(list.reload), filter.node, list];
}

/** @param {Visit} visit */
export const documentsView = (visit) =>
  page(
    { title: t('Documents'), lead: t('What answers are drawn from. Each person finds only what their level allows.') },
    tabs('documents', visit, [
      can('document.read') && ['library', t('Library'), library],
      can('rag.query') && ['search', t('Search tester'), searchTester],
    ]),
  );
