/** @import {Visit} from '../../core/types.js' */
import { post } from '../../core/api.js';
import { date, NOTHING } from '../../core/format.js';
import { t, term, termOptions } from '../../core/i18n.js';
import { go } from '../../core/router.js';
import { formDialog, secretDialog } from '../../ui/dialogs.js';
import { withoutNulls } from '../../ui/forms.js';
import { badge, button, empty, page } from '../../ui/parts.js';
import { pagedTable } from '../../ui/tables.js';
import { tenantPage } from './tenant.js';

/** @param {() => unknown} onChange */
const createTenant = (onChange) =>
  formDialog({
    title: t('New tenant'),
    wide: true,
    fields: [
      { name: 'name', label: t('Name'), required: true },
      {
        name: 'type',
        label: t('Type'),
        type: 'select',
        value: 'business',
        options: termOptions(['business', 'school', 'consumer']),
        hint: t('It sets the defaults for masking and retention.'),
      },
      { name: 'owner_email', label: t('Owner’s e-mail'), type: 'email', required: true },
      { name: 'owner_name', label: t('Owner’s name') },
      {
        name: 'legal_basis',
        label: t('Legal basis'),
        required: true,
        hint: t('The ground for processing, such as contract or consent.'),
      },
      { name: 'region', label: t('Region'), hint: t('If set, only providers in this region are used.') },
      { name: 'cnpj', label: 'CNPJ' },
      { name: 'contact_email', label: term('contact_email'), type: 'email' },
    ],
    submit: t('Create'),
    async onSubmit(values) {
      const { owner_key: key } = await post('/admin/tenants', withoutNulls(values));
      secretDialog(t('The owner’s key'), t('Pass it on to the owner, who signs in with it and sets a password.'), key);
      onChange();
    },
  });

/** @param {Visit} visit */
export function tenantsView({ parts: [id, ...parts], signal }) {
  if (id) return tenantPage(id, { parts, signal });
  const list = pagedTable({
    path: '/admin/tenants',
    columns: [
      [t('Name'), (tenant) => tenant.name],
      [t('Type'), (tenant) => term(tenant.type)],
      [t('Status'), (tenant) => badge(tenant.status)],
      [t('Region'), (tenant) => tenant.region ?? NOTHING],
      [t('Created'), (tenant) => date(tenant.created_at), 'nowrap'],
    ],
    open: (tenant) => go(`tenants/${tenant.id}`),
    whenEmpty: () =>
      empty('building', t('No tenants yet'), t('Create one for each organisation that uses this server.')),
  });
  return page(
    {
      title: t('Tenants'),
      lead: t('The organisations on this server. The root key reads none of their content.'),
      actions: button(t('New tenant'), () => createTenant(list.reload), { kind: 'primary', icon: 'plus' }),
    },
    list,
  );
}
