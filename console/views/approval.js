// One approval: what would change, what would be sent, and the decision.
/** @import {Json} from '../core/types.js' */
import { explain, get, post } from '../core/api.js';
import { each, fill, h } from '../core/dom.js';
import { dateTime } from '../core/format.js';
import { t, term } from '../core/i18n.js';
import { announce } from '../core/live.js';
import { can, entityNamed, session, userName } from '../core/session.js';
import { comparison } from '../ui/comparison.js';
import { control, withoutNulls } from '../ui/forms.js';
import { badge, button, facts, jsonBlock, notice, remote } from '../ui/parts.js';
import { showRecord } from './records/details.js';
import { recordName, shownValue } from './records/values.js';

/** @param {Json} approval */
export function requester(approval) {
  const name = approval.requester_name || userName(approval.requested_by);
  return approval.by_agent ? t('The agent, for {name}', { name }) : name;
}

/** @param {string} entityName @param {string} id */
async function nameOf(entityName, id) {
  const entity = entityNamed(entityName);
  const [record] = entity ? (await get(`/v1/entities/${entityName}`, { id, deleted: 'include' })).data : [];
  return record && recordName(entity, record);
}

/** Every reference in a value, at any depth.
 * @param {Json | undefined} field @param {any} value @param {string[]} path @param {Json} [parent]
 * @returns {{path: string, entity: string, id: string}[]} */
function references(field, value, path, parent) {
  if (!field || !value) return [];
  if (typeof value === 'object') {
    return Object.entries(value).flatMap(([key, inner]) =>
      references(field.items ?? field.fields[key], inner, [...path, key], value),
    );
  }
  const entity = field.entity ?? field.entity_by_type[parent?.type];
  return entity ? [{ path: path.join('.'), entity, id: value }] : [];
}

/** Nobody can judge a change of ids, so each gets its record's name. @param {Json | undefined} entity @param {Json | null} values */
async function referenceNames(entity, values) {
  const names = references(entity, values, []).map(async (found) => [found.path, await nameOf(found.entity, found.id)]);
  return Object.fromEntries(await Promise.all(names));
}

/** @param {Json} change @param {boolean} isOneOfMany */
async function changeShown(change, isOneOfMany) {
  const entity = entityNamed(change.entity);
  const [before, after, title] = await Promise.all([
    referenceNames(entity, change.before),
    referenceNames(entity, change.after),
    isOneOfMany && (change.before ? nameOf(change.entity, change.id) : recordName(entity, change.after)),
  ]);
  const labels = { before, after };
  // A deletion is shown as the loss of every value.
  const sides =
    change.action === 'delete' ? [{ ...change.before, is_deleted: null }, null] : [change.before, change.after];
  return h(
    'div.tight',
    isOneOfMany &&
      h('h3', [term(change.entity), title, term(change.action.split('.').at(-1))].filter(Boolean).join(' · ')),
    comparison(sides[0], sides[1], (value, name, side) => shownValue(value, entity?.fields[name], labels[side], name)),
  );
}

/** @param {Json} delivery */
const outgoing = ({ type, content }) =>
  h(
    'div.tight',
    h('h3', t('What is sent: {channel}', { channel: term(type) })),
    content?.kind === 'mail'
      ? h(
          'div.letter',
          facts([
            [t('To'), content.to],
            [t('Subject'), content.subject],
          ]),
          h('p.lines', content.text),
        )
      : jsonBlock(content),
  );

/** @param {Json} approval @param {boolean} allowsOwn @param {() => Promise<void>} reload */
function decision(approval, allowsOwn, reload) {
  const isOwn = approval.requested_by === session.me.user_id;
  const mayApprove = can('approval.decide') && (!isOwn || allowsOwn);
  const comment = control({ name: 'comment', label: t('Comment'), attributes: { placeholder: t('Optional') } });
  const problem = h('div');
  /** @param {string} verdict */
  async function decide(verdict) {
    try {
      await post(`/v1/approvals/${approval.id}/${verdict}`, withoutNulls({ comment: comment.read() }));
      await reload();
    } catch (error) {
      fill(problem, notice('bad', explain(error)));
    }
    announce('hil.resolved');
  }
  return h(
    'footer.stack',
    !mayApprove && notice('info', t('You asked for this, so someone else must approve it.')),
    problem,
    h(
      'div.decision',
      comment.node,
      button(isOwn && !mayApprove ? t('Withdraw') : t('Reject'), () => decide('reject'), { kind: 'danger' }),
      mayApprove && button(t('Approve'), () => decide('approve'), { kind: 'primary', icon: 'check' }),
    ),
  );
}

/** @param {Json} approval */
function outcome({ status, decided_by: by, decided_at: at, comment }) {
  const values = { name: userName(by), time: dateTime(at) };
  const said = comment && h('p.lines', `“${comment}”`);
  if (status === 'approved') return notice('good', t('Approved by {name} on {time}.', values), said);
  if (status === 'rejected') return notice('info', t('Rejected by {name} on {time}.', values), said);
  return notice('warn', t('The record changed after this was asked for, so it was not applied.'));
}

/** @param {string} id @param {string} title */
export const approvalCard = (id, title) =>
  remote(async (reload) => {
    const approval = await get(`/v1/approvals/${id}`);
    const isPending = approval.status === 'pending';
    const allowsOwn =
      isPending &&
      can('approval.decide') &&
      approval.requested_by === session.me.user_id &&
      (await get('/v1/settings/approvals')).allow_self_approval;
    const changes = await Promise.all(
      each(approval.changes, (change) => changeShown(change, approval.change_count > 1)),
    );
    const entity = entityNamed(approval.entity_type);
    const exists =
      entity && each(approval.changes, (change) => change.id === approval.entity_id && change.before).some(Boolean);
    return h(
      'section.card',
      { 'aria-label': title },
      h('header', h('h2', title), badge(approval.status)),
      facts([
        [t('Asked by'), `${requester(approval)} · ${dateTime(approval.created_at)}`],
        [t('Why it waits'), term(`reason.${approval.reason}`)],
        [
          t('Record'),
          exists
            ? button(
                t('Open it in {name}', { name: term(approval.entity_type) }),
                () => showRecord(entity, approval.entity_id, reload),
                { kind: 'link' },
              )
            : term(approval.entity_type),
        ],
      ]),
      changes,
      approval.change_count > changes.length &&
        notice(
          'warn',
          t('You see {shown} of {all} changes. The rest are to records that you may not read.', {
            shown: changes.length,
            all: approval.change_count,
          }),
        ),
      each(approval.sends, outgoing),
      isPending ? decision(approval, allowsOwn, reload) : outcome(approval),
    );
  });
