/** @import {Visit} from '../../core/types.js' */
import { t } from '../../core/i18n.js';
import { can } from '../../core/session.js';
import { page, tabs } from '../../ui/parts.js';
import { budgets } from './budgets.js';
import { invoiceList } from './invoices.js';
import { usageReport } from './report.js';

/** @param {Visit} visit */
export const usageView = (visit) =>
  page(
    { title: t('Usage and cost'), lead: t('Every call is metered. Days and months are in UTC.') },
    tabs('usage', visit, [
      can('usage.view') && ['overview', t('Overview'), () => usageReport('/v1/usage/report')],
      (can('usage.view') || can('settings.manage')) && ['budgets', t('Budgets'), budgets],
      can('billing.view') && ['invoices', t('Invoices'), () => invoiceList('/v1/invoices')],
    ]),
  );
