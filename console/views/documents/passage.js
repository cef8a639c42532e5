/** @import {Child, Json} from '../../core/types.js' */
import { h } from '../../core/dom.js';
import { t } from '../../core/i18n.js';
import { can } from '../../core/session.js';
import { button, twoLines } from '../../ui/parts.js';
import { readDocument } from './details.js';

/** A search hit or a citation. @param {Json} hit @param {Child} [beside] */
export function passage(hit, beside) {
  const place = [hit.heading?.replaceAll(' > ', ' › '), hit.page && t('Page {page}', hit), t('Version {version}', hit)]
    .filter(Boolean)
    .join(' · ');
  return h(
    'article.passage',
    h('header', twoLines(h('strong', hit.title), place), beside),
    hit.text && h('blockquote', hit.text),
    can('document.read') &&
      h(
        'div',
        button(t('Read the whole document'), () => readDocument(hit.document_id, hit.title, hit.text), {
          kind: 'link',
        }),
      ),
  );
}
