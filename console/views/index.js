// Every view, in the order of the menu, and who is shown it.
/** @import {Child, Visit} from '../core/types.js' */
import { t } from '../core/i18n.js';
import { can, entityNamed, isRoot, session } from '../core/session.js';
import { accountView } from './account.js';
import { apiView } from './api.js';
import { approvalsView } from './approvals.js';
import { auditView } from './audit.js';
import { chatView } from './chat/index.js';
import { documentsView } from './documents/index.js';
import { maskingView } from './masking.js';
import { peopleView } from './people/index.js';
import { privacyView } from './privacy/index.js';
import { providersView } from './providers.js';
import { alertsView } from './records/alerts.js';
import { recordsView } from './records/index.js';
import { plansView } from './root/plans.js';
import { tenantsView } from './root/tenants.js';
import { usageView } from './usage/index.js';

/** @typedef {{name: string, title: string, icon: string, group: string, isShown: boolean, draw: (visit: Visit) => Child}} View */

/** @returns {View[]} */
export function viewsOfUser() {
  const [work, manage, comply, more] = [t('Work'), t('Administration'), t('Data protection'), t('More')];
  const hasRecords = session.entities.length > 0;
  const mayAsk = session.entities.some((entity) => entity.may.includes('write'));
  return [
    {
      name: 'chat',
      title: t('Chat'),
      icon: 'chat',
      group: work,
      draw: chatView,
      isShown: can('model.call') || can('rag.query'),
    },
    {
      name: 'documents',
      title: t('Documents'),
      icon: 'document',
      group: work,
      draw: documentsView,
      isShown: can('document.read') || can('rag.query'),
    },
    {
      name: 'records',
      title: t('Records'),
      icon: 'table',
      group: work,
      draw: recordsView,
      isShown: hasRecords || can('plugin.manage'),
    },
    {
      name: 'alerts',
      title: t('Alerts'),
      icon: 'bell',
      group: work,
      draw: alertsView,
      isShown: entityNamed('alerts')?.pack === 'equipment',
    },
    {
      name: 'approvals',
      title: t('Approvals'),
      icon: 'inbox',
      group: work,
      draw: approvalsView,
      isShown: can('approval.decide') || mayAsk,
    },
    {
      name: 'usage',
      title: t('Usage and cost'),
      icon: 'chart',
      group: manage,
      draw: usageView,
      isShown: can('usage.view') || can('billing.view') || can('settings.manage'),
    },
    {
      name: 'people',
      title: t('Users and keys'),
      icon: 'people',
      group: manage,
      draw: peopleView,
      isShown: can('user.manage'),
    },
    {
      name: 'providers',
      title: t('Provider keys'),
      icon: 'key',
      group: manage,
      draw: providersView,
      isShown: can('provider_key.manage'),
    },
    {
      name: 'masking',
      title: t('Masking'),
      icon: 'eye',
      group: comply,
      draw: maskingView,
      isShown: can('settings.manage'),
    },
    {
      name: 'audit',
      title: t('Audit trail'),
      icon: 'list',
      group: comply,
      draw: auditView,
      isShown: can('audit.view'),
    },
    {
      name: 'privacy',
      title: t('Privacy'),
      icon: 'shield',
      group: comply,
      draw: privacyView,
      isShown: can('privacy.manage'),
    },
    { name: 'tenants', title: t('Tenants'), icon: 'building', group: manage, draw: tenantsView, isShown: isRoot() },
    { name: 'plans', title: t('Plans'), icon: 'chart', group: manage, draw: plansView, isShown: isRoot() },
    { name: 'account', title: t('Your account'), icon: 'person', group: more, draw: accountView, isShown: !isRoot() },
    { name: 'api', title: t('API reference'), icon: 'code', group: more, draw: apiView, isShown: true },
  ].filter((view) => view.isShown);
}
