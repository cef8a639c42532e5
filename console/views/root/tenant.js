/** @import {Json, Visit} from '../../core/types.js' */
import { get, listAll, nullOn, patch, post, put, remove } from '../../core/api.js';
import { h } from '../../core/dom.js';
import { dateTime, NOTHING, recentMonths } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { go } from '../../core/router.js';
import { formDialog } from '../../ui/dialogs.js';
import { withoutNulls } from '../../ui/forms.js';
import { badge, button, card, facts, page, remote, tabs } from '../../ui/parts.js';
import { table } from '../../ui/tables.js';
import { invoiceList } from '../usage/invoices.js';
import { limitsField, limitSummary } from '../usage/limits.js';
import { monthField, usageReport } from '../usage/report.js';

/** @param {string} path @param {Json} tenant @param {() => unknown} onChange */
function overview(path, tenant, onChange) {
  const edit = () =>
    formDialog({
      title: t('Edit {name}', tenant),
      fields: [
        { name: 'name', label: t('Name'), required: true, value: tenant.name },
        {
          name: 'status',
          label: t('Status'),
          type: 'select',
          value: tenant.status,
          options: termOptions(['active', 'trial', 'suspended']),
          hint: t('Nobody in a suspended tenant can sign in or call.'),
        },
        { name: 'legal_basis', label: t('Legal basis'), required: true, value: tenant.legal_basis },
        {
          name: 'region',
          label: t('Region'),
          value: tenant.region,
          hint: t('If set, only providers in this region are used.'),
        },
      ],
      submit: t('Save'),
      done: t('Saved.'),
      // Sending the legal basis again would move the time at which it was recorded.
      onSubmit: (values) =>
        patch(path, Object.fromEntries(Object.entries(values).filter(([name, value]) => value !== tenant[name]))).then(
          onChange,
        ),
    });
  const confirmDeletion = () =>
    formDialog({
      title: t('Delete “{name}”?', tenant),
      lead: t('Its users, documents, records and audit trail are removed for good. Only its invoices stay.'),
      fields: [{ name: 'confirm', label: t('Type its id to confirm'), required: true, hint: tenant.id }],
      submit: t('Delete'),
      danger: true,
      done: t('Deleted.'),
      onSubmit: (values) => remove(path, values).then(() => go('tenants')),
    });
  return card(
    {
      title: t('Details'),
      actions: [button(t('Edit'), edit), button(t('Delete'), confirmDeletion, { kind: 'danger' })],
    },
    facts([
      [t('Status'), badge(tenant.status)],
      [t('Region'), tenant.region ?? NOTHING],
      [t('Legal basis'), tenant.legal_basis],
      tenant.cnpj && ['CNPJ', tenant.cnpj],
      tenant.contact_email && [term('contact_email'), tenant.contact_email],
      [t('Created'), dateTime(tenant.created_at)],
      ['ID', h('code', tenant.id)],
    ]),
  );
}

/** @param {string} path */
const entitlements = (path) =>
  remote(async (reload) => {
    const [current, all, plans] = await Promise.all([
      get(`${path}/entitlement`),
      listAll(`${path}/entitlements`),
      listAll('/admin/plans'),
    ]);
    const edit = () =>
      formDialog({
        title: t('Change the plan'),
        lead: t('Each limit set here takes the place of the plan’s.'),
        wide: true,
        fields: [
          {
            name: 'plan',
            label: t('Plan'),
            type: 'select',
            value: current.plan,
            blank: t('No plan'),
            options: plans.map(({ name }) => [name, name]),
          },
          { name: 'effective_at', label: t('From'), type: 'datetime-local', hint: t('Leave it empty for now.') },
          limitsField(current.limits),
        ],
        submit: t('Save'),
        done: t('Saved.'),
        onSubmit: (values) => put(`${path}/entitlement`, withoutNulls(values)).then(reload),
      });
    const plan = plans.find(({ name }) => name === current.plan);
    return [
      card(
        { title: plan?.name ?? t('No plan'), actions: button(t('Change the plan'), edit, { kind: 'primary' }) },
        facts([
          plan && [t('The plan’s limits'), limitSummary(plan.limits)],
          [t('This tenant’s limits'), limitSummary(current.limits)],
        ]),
      ),
      all.length > 0 &&
        table(
          [
            [t('From'), (one) => dateTime(one.effective_at)],
            [t('Plan'), (one) => one.plan ?? NOTHING],
            [t('This tenant’s limits'), (one) => limitSummary(one.limits)],
          ],
          all.reverse(),
        ),
    ];
  });

/** @param {string} path */
const billing = (path) =>
  remote(async (reload) => {
    const account = await get(`${path}/billing-account`).catch(nullOn(404));
    const invoices = invoiceList(`${path}/invoices`);
    const edit = () =>
      formDialog({
        title: t('Billing account'),
        fields: [
          { name: 'email', label: t('E-mail'), type: 'email', required: true, value: account?.email },
          { name: 'stripe_customer_id', label: t('Stripe customer'), value: account?.stripe_customer_id },
          !account?.stripe_customer_id && { name: 'stripe', label: t('Create a customer in Stripe'), type: 'checkbox' },
        ],
        submit: t('Save'),
        onSubmit: (values) => put(`${path}/billing-account`, withoutNulls(values)).then(reload),
      });
    const close = () =>
      formDialog({
        title: t('Close a month'),
        lead: t('This makes its invoice. Closing a month again gives the same one.'),
        fields: [monthField(recentMonths(13).slice(1))],
        submit: t('Make the invoice'),
        onSubmit: (values) => post(`${path}/invoices`, values).then(invoices.reload),
      });
    const actions = [
      account && badge(account.status),
      button(t('Edit'), edit),
      button(t('Close a month'), close, { kind: 'primary' }),
    ];
    return [card({ title: t('Billing account'), lead: account?.email ?? t('None yet.'), actions }), invoices];
  });

/** @param {string} id @param {Visit} visit */
export const tenantPage = (id, visit) =>
  remote(async (reload) => {
    const path = `/admin/tenants/${id}`;
    const tenant = await get(path);
    return page(
      { title: tenant.name, lead: term(tenant.type), back: ['tenants', t('Tenants')] },
      tabs(`tenants/${id}`, visit, [
        ['overview', t('Overview'), () => overview(path, tenant, reload)],
        ['plan', t('Plan'), () => entitlements(path)],
        ['usage', t('Usage'), () => usageReport(`${path}/usage/report`)],
        ['invoices', t('Invoices'), () => billing(path)],
      ]),
    );
  });
