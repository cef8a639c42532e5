/** @import {Json} from '../core/types.js' */
import { download, get, withQuery } from '../core/api.js';
import { fill, h } from '../core/dom.js';
import { dateTime, NOTHING, number, shortId } from '../core/format.js';
import { t, term } from '../core/i18n.js';
import { userName, userOptions } from '../core/session.js';
import terms from '../locales/terms.js';
import { comparison } from '../ui/comparison.js';
import { copyable, dialog, formDialog } from '../ui/dialogs.js';
import { filters } from '../ui/forms.js';
import { maskedText } from '../ui/masked-text.js';
import {
  button,
  card,
  disclosure,
  facts,
  jsonBlock,
  nothingMatches,
  notice,
  page,
  toolbar,
  twoLines,
} from '../ui/parts.js';
import { pagedTable } from '../ui/tables.js';
import { shownValue } from './records/values.js';

const PREFIX = 'did.';

/** The actions that have a sentence of their own. */
const WORDED_ACTIONS = Object.keys(terms)
  .filter((name) => name.startsWith(PREFIX))
  .map((name) => name.slice(PREFIX.length));

/** @param {Json} row */
const inWords = ({ action }) =>
  WORDED_ACTIONS.includes(action) ? term(PREFIX + action) : action.split('.').map(term).join(': ');

/** @param {Json} row */
const actor = (row) => (row.user_id ? userName(row.user_id) : term(`actor.${row.actor_type}`));

/** @param {Json} row */
const subject = (row) =>
  row.entity_type ? [term(row.entity_type), ' ', row.entity_id && h('small.muted', shortId(row.entity_id))] : NOTHING;

/** @param {Json} row */
function showEntry(row) {
  /** @param {string} title @param {unknown} text */
  const quoted = (title, text) => typeof text === 'string' && h('div.tight', h('h3', title), maskedText(text));
  const content = [
    h('h3.subject', inWords(row)),
    facts([
      [t('When'), dateTime(row.created_at)],
      [t('Who'), actor(row)],
      [t('About'), subject(row)],
      row.ip && [t('IP address'), row.ip],
      row.model && [t('Model'), row.model],
    ]),
    row.content_withheld &&
      notice('info', t('The text is withheld, since it may quote documents that you cannot read.')),
    row.erased_from && notice('info', t('A person’s data was erased from this entry.')),
    quoted(t('Input'), row.input),
    quoted(t('Output'), row.output),
    [row.before, row.after].every((side) => typeof (side ?? {}) === 'object') &&
      comparison(row.before, row.after, (value) => shownValue(value)),
    disclosure(t('The whole entry'), jsonBlock(row)),
  ];
  dialog(t('Entry {number}', { number: number(row.seq) }), content, 'drawer');
}

function verification() {
  const result = h('div.stack');
  /** @param {Json} [query] */
  async function verify(query) {
    const verdict = await get('/v1/audit/verify', query);
    if (!verdict.ok)
      return fill(
        result,
        notice(
          'bad',
          t('The trail is broken at entry {number}: {cause}', {
            number: verdict.broken_at_seq ?? NOTHING,
            cause: verdict.cause,
          }),
        ),
      );
    fill(
      result,
      notice('good', t('The trail is intact. Entries checked: {count}.', { count: number(verdict.rows_checked) })),
      verdict.checkpoint && [
        h(
          'small.muted',
          t('Keep this checkpoint somewhere else. With it, you can prove later that no entry was cut off the end.'),
        ),
        copyable(verdict.checkpoint),
      ],
    );
  }
  const withCheckpoint = () =>
    formDialog({
      title: t('Verify against a checkpoint'),
      fields: [{ name: 'checkpoint', label: t('Checkpoint'), required: true }],
      submit: t('Verify'),
      onSubmit: verify,
    });
  const actions = [
    button(t('Use a checkpoint'), withCheckpoint),
    button(t('Verify'), verify, { kind: 'primary', icon: 'shield' }),
  ];
  return card(
    {
      title: t('Integrity'),
      lead: t('Each entry is chained to the one before, so an edit or a removal shows.'),
      actions,
    },
    result,
  );
}

export function auditView() {
  const filter = filters(
    [
      {
        name: 'action',
        label: t('Action'),
        type: 'search',
        attributes: { list: 'audit-actions', placeholder: t('All') },
      },
      userOptions().length > 0 && {
        name: 'user_id',
        label: t('User'),
        type: 'select',
        blank: t('All'),
        options: userOptions(),
      },
      { name: 'from', label: t('From'), type: 'date' },
      { name: 'to', label: t('Until'), type: 'date' },
    ],
    () => list.reload(),
  );
  // The days are the reader's own, and the last one is included.
  const query = () => {
    const { from, to, ...rest } = filter.read();
    return {
      ...rest,
      from: from && new Date(`${from}T00:00`).toISOString(),
      to: to && new Date(`${to}T24:00`).toISOString(),
    };
  };
  const list = pagedTable({
    path: '/v1/audit',
    query,
    columns: [
      [t('Action'), (row) => twoLines(inWords(row), row.action)],
      [t('Who'), actor],
      [t('About'), subject],
      [t('When'), (row) => dateTime(row.created_at), 'nowrap'],
    ],
    open: showEntry,
    whenEmpty: nothingMatches,
  });
  return page(
    { title: t('Audit trail'), lead: t('Who did what, and when. Personal data in it is masked.') },
    verification(),
    toolbar(
      filter.node,
      button(
        t('Download CSV'),
        () => download(withQuery('/v1/audit/export', { ...query(), format: 'csv' }), 'audit.csv'),
        { icon: 'download' },
      ),
    ),
    list,
    h(
      'datalist',
      { id: 'audit-actions' },
      WORDED_ACTIONS.map((action) => h('option', { value: action }, inWords({ action }))),
    ),
  );
}
