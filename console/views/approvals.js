// The inbox. Its list follows the server's events; the approval being read is never swapped for another.
/** @import {Json, Visit} from '../core/types.js' */
import { get, put } from '../core/api.js';
import { each, fill, h, isNarrow } from '../core/dom.js';
import { dateTime } from '../core/format.js';
import { t, term } from '../core/i18n.js';
import { whenChanged } from '../core/live.js';
import { go } from '../core/router.js';
import { can, entityNamed } from '../core/session.js';
import { formDialog } from '../ui/dialogs.js';
import { button, empty, page, remote, tabs } from '../ui/parts.js';
import { approvalCard, requester } from './approval.js';
import { recordName } from './records/values.js';

const PAGE = 50;

/** A page of approvals, each with a `title` that names its record. @param {string} status @param {string} [after] */
async function titledPage(status, after) {
  const page = await get('/v1/approvals', { status, after, limit: PAGE, order: 'desc' });
  /** @type {Json[]} */
  const approvals = page.data;
  const lookups = [...new Set(approvals.map((approval) => approval.entity_type))].filter(entityNamed).map((name) => {
    const ids = approvals.filter((approval) => approval.entity_type === name).map((approval) => approval.entity_id);
    return get(`/v1/entities/${name}`, { id__in: ids.join(','), deleted: 'include' });
  });
  const records = (await Promise.all(lookups)).flatMap((found) => found.data);
  for (const approval of approvals) {
    const record =
      records.find(({ id }) => id === approval.entity_id) ??
      each(approval.changes, (change) => change.id === approval.entity_id && change.after).find(Boolean) ??
      {};
    approval.title = `${term(approval.action)}: ${recordName(entityNamed(approval.entity_type), record) || term(approval.entity_type)}`;
  }
  return { approvals, hasMore: page.has_more };
}

/** @param {string} status @param {AbortSignal} signal */
function inbox(status, signal) {
  const reading = h('div.inbox-reading');
  let pages = 1;
  /** @type {{id: string, card: ReturnType<typeof approvalCard>, isListed: boolean} | undefined} */
  let open;

  /** @param {Json} approval */
  function read({ id, title }) {
    open = { id, card: approvalCard(id, title), isListed: true };
    fill(reading, open.card);
    for (const item of list.querySelectorAll('.inbox-item')) item.ariaCurrent = item.id === id ? 'true' : null;
  }

  /** @param {Json} approval */
  function item(approval) {
    const onclick = () => {
      read(approval);
      if (isNarrow()) reading.scrollIntoView();
    };
    return h(
      'li',
      h(
        'button.inbox-item',
        { type: 'button', id: approval.id, 'aria-current': approval.id === open?.id && 'true', onclick },
        h('strong', approval.title),
        h('small.muted', requester(approval)),
        h('small.muted', `${term(approval.entity_type)} · ${dateTime(approval.created_at)}`),
      ),
    );
  }

  const list = remote(async (reload) => {
    /** @type {Json[]} */
    const approvals = [];
    let hasMore = true;
    for (let loaded = 0; loaded < pages && hasMore; loaded++) {
      const next = await titledPage(status, approvals.at(-1)?.id);
      approvals.push(...next.approvals);
      hasMore = next.hasMore;
    }
    if (!open && approvals.length) read(approvals[0]);
    if (open?.isListed && !approvals.some(({ id }) => id === open?.id)) {
      open.isListed = false;
      open.card.reload();
    }
    if (!approvals.length) {
      return status === 'pending'
        ? empty('inbox', t('Nothing is waiting'), t('New requests appear here as they are made.'))
        : empty('inbox', t('Nothing here yet'), t('Requests move here once they are settled.'));
    }
    const more = () => {
      pages++;
      return reload();
    };
    return [h('ul.inbox-list', approvals.map(item)), hasMore && button(t('Show more'), more)];
  });
  whenChanged(['hil.pending', 'hil.resolved'], list.reload, signal);
  return h('div.inbox', list, reading);
}

async function editSettings() {
  const settings = await get('/v1/settings/approvals');
  formDialog({
    title: t('Approval settings'),
    fields: [
      {
        name: 'allow_self_approval',
        label: t('Let approvers approve their own requests'),
        type: 'checkbox',
        value: settings.allow_self_approval,
        hint: t('Without this, every change needs a second person.'),
      },
    ],
    submit: t('Save'),
    done: t('Saved.'),
    onSubmit: (values) => put('/v1/settings/approvals', values).then(() => go('approvals')),
  });
}

/** @param {Visit} visit */
export function approvalsView(visit) {
  const titles = { pending: t('Waiting'), approved: t('Approved'), rejected: t('Rejected'), stale: t('Out of date') };
  return page(
    {
      title: t('Approvals'),
      lead: t('Changes that wait for a person. What you see is exactly what is applied.'),
      actions: can('settings.manage') && button(t('Settings'), editSettings),
    },
    tabs(
      'approvals',
      visit,
      Object.entries(titles).map(([status, title]) => [status, title, () => inbox(status, visit.signal)]),
    ),
  );
}
