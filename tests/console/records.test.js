import assert from 'node:assert/strict';
import { journey } from './support/journey.js';

const csv = (text) => ({
  name: 'charges.csv',
  mimeType: 'text/csv',
  buffer: Buffer.from(`Cliente,Fatura,Valor,Vencimento\n${text}`),
});

journey(
  'a pack is installed, and its form creates, edits, deletes and restores a record',
  { refused: ['400 /v1/entities/cobrancas'] },
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await user.signIn(tenant.key, 'records');
    await page.locator('.card', { hasText: 'Reconciliations' }).getByRole('button', { name: 'Install' }).click();
    await user.click('Install');
    await page.locator('.tile').first().waitFor();
    await tenant.api('/v1/custom-fields', {
      entity: 'cobrancas',
      field_key: 'centre',
      label: 'Cost centre',
      type: 'string',
    });
    await page.reload();
    await user.follow(/^Charges/);
    await user.sees('No records yet');

    await user.click('New record');
    await user.type({
      Invoice: 'NF-1',
      Client: 'Padaria Sol',
      Amount: '-5',
      'Due date': '2030-03-01',
      'Cost centre': 'North',
    });
    await user.click('Save');
    await user.dialog.getByRole('alert').waitFor();
    await user.type({ Amount: '1234.50' });
    await user.click('Save');
    await user.row('NF-1').filter({ hasText: '1,234.50' }).click();
    await user.sees('Cost centre', user.dialog);
    await user.click('Edit');
    await user.type({ Client: 'Padaria Lua' });
    await user.click('Save');
    await user.row('Padaria Lua').waitFor();
    await user.sees('Padaria Lua', user.dialog);
    const [charge] = (await tenant.api('/v1/entities/cobrancas')).data;
    assert.deepEqual(
      [charge.valor, charge.vencimento, charge.custom_fields, charge.version],
      ['1234.50', '2030-03-01', { centre: 'North' }, 2],
    );

    await user.click('Edit');
    await user.type({ 'Cost centre': '' });
    await user.click('Save');
    await page.getByText('North').waitFor({ state: 'detached' });

    await user.click('Delete');
    await user.click('Delete');
    await user.click('Restore');
    await user.click('Mark as paid');
    await user.click('Confirm');
    await user.row('NF-1').filter({ hasText: 'Paid' }).waitFor();
  },
);

journey('references, objects and lists have inputs of their own', {}, async ({ user, server }) => {
  const tenant = await server.tenant({ demo: true });
  const first = async (entity) => (await tenant.api(`/v1/entities/${entity}`)).data[0];
  const newest = async (entity) => (await tenant.api(`/v1/entities/${entity}?order=desc`)).data[0];
  const [client, type, post] = await Promise.all(['clients', 'equipment_types', 'posts'].map(first));
  await user.signIn(tenant.key, 'records/contracts');
  await user.click('New record');
  await user.type({ Code: 'CT-NEW', Start: '2030-01-01', Description: 'Night watch' });
  await user.choose('Client', client.name);
  await user.click('Add an item');
  await user.choose('Equipment type', type.name);
  await user.type({ 'At least': '3' });
  await user.click('Save');
  await user.row('CT-NEW').filter({ hasText: client.name }).waitFor();
  const [rule] = (await newest('contracts')).min_equipment_rules;
  assert.deepEqual([rule.equipment_type_id, rule.quantity_min], [type.id, 3]);

  await user.open('records/equipments');
  await user.click('New record');
  await user.type({ 'Asset tag': 'NEW-1' });
  await user.choose('Equipment type', type.name);
  await user.choose('Type', 'Post');
  await user.choose('Which', post.name);
  await user.click('Save');
  await user.row('NEW-1').waitFor();
  assert.deepEqual((await newest('equipments')).current_location, { type: 'post', ref_id: post.id });

  await user.open('alerts');
  await user.row('Low stock').first().getByRole('button', { name: 'Resolve' }).click();
  await user.sees('Resolved.');
});

journey('an import names its bad rows, and stores a good file', {}, async ({ user, server }) => {
  const tenant = await server.tenant();
  await tenant.api('/v1/plugins/finance/install', {});
  await user.signIn(tenant.key, 'records/cobrancas');
  await user.click('Import');
  await user.field('CSV or Excel file').setInputFiles(csv('Sol,NF-1,lots,2030-01-01\nLua,NF-2,20,2030-01-02'));
  await user.click('Check the file');
  await user.row('expected a number').filter({ hasText: 'Amount' }).waitFor();
  await user.field('CSV or Excel file').setInputFiles(csv('Sol,NF-1,10,2030-01-01\nLua,NF-2,20,2030-01-02'));
  await user.click('Check the file');
  await user.sees('Rows to import: 2.');
  assert.equal((await tenant.api('/v1/entities/cobrancas')).data.length, 0);
  await user.click('Import now');
  await user.sees('Records imported: 2.');
  await user.row('NF-2').waitFor();
});

journey('an approval arrives live, shows the change and is approved', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant({ demo: true });
  const clerk = await tenant.user({ name: 'Rafael Nogueira', role: 'operator' });
  const [charge, other] = (await tenant.api('/v1/entities/cobrancas')).data;
  await user.signIn(tenant.key, 'approvals');
  await user.sees('Nothing is waiting');

  await clerk.api('/v1/tools/cobrancas_update', { id: charge.id, valor: '999.00' });
  await user.sees('The agent, for Rafael Nogueira');
  await user.sees('1', page.locator('.count'));
  assert.deepEqual(await user.row('999.00').locator('th, td').allInnerTexts(), ['Amount', '18,400.00', '999.00']);

  // Another request must take neither the reader's place nor their comment.
  await user.type({ Comment: 'Agreed by phone' });
  await tenant.api('/v1/tools/cobrancas_update', { id: other.id, valor: '1.00' });
  await user.sees(other.fatura_ref);
  await user.click('Approve');
  await user.sees('Approved by Marina Duarte');
  await user.sees('Agreed by phone');
  assert.equal((await tenant.api(`/v1/entities/cobrancas/${charge.id}`)).valor, '999.00');

  await page.locator('.inbox-item', { hasText: other.fatura_ref }).click();
  await user.sees('someone else must approve it');
  assert.equal(await user.button('Approve').count(), 0);
  await user.click('Withdraw');
  await user.sees('Nothing is waiting');
});

journey('a manager, who cannot list users or change settings, decides too', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant({ demo: true });
  const manager = await tenant.user({ role: 'manager' });
  const [charge, other] = (await tenant.api('/v1/entities/cobrancas')).data;
  await manager.api('/v1/tools/cobrancas_update', { id: other.id, valor: '1.00' });
  await tenant.api(`/v1/entities/cobrancas/${charge.id}/collect`, {});
  await user.signIn(manager.key, 'approvals');
  await user.sees(charge.contato, page.locator('.letter'));
  await user.click('Reject');
  await user.sees('Rejected by');
  await page.locator('.inbox-item', { hasText: other.fatura_ref }).click();
  await user.sees('someone else must approve it');
  await user.follow('Usage and cost');
  await user.follow('Budgets');
  await user.sees('Your plan');
});

journey(
  'an approval names the records that it refers to, and a deletion shows what is lost',
  {},
  async ({ page, user, server }) => {
    const tenant = await server.tenant({ demo: true });
    const first = async (query) => (await tenant.api(`/v1/entities/${query}`)).data[0];
    const [charge, item, operator] = await Promise.all(
      ['cobrancas', 'equipments?asset_tag=VTR-001', 'operators'].map(first),
    );
    await tenant.api('/v1/tools/cobrancas_delete', { id: charge.id });
    await tenant.api('/v1/tools/assignments_create', {
      type: 'checkout',
      equipment_id: item.id,
      operator_id: operator.id,
    });
    await user.signIn(tenant.key, 'approvals');
    await user.sees('Items · VTR-001 · Check-out');
    await user.sees(operator.full_name, user.row('Where it is'));
    await page.locator('.inbox-item', { hasText: charge.fatura_ref }).click();
    await user.row('Amount').waitFor();
    assert.deepEqual(await user.row('Amount').locator('td').allInnerTexts(), ['18,400.00', '—']);

    await user.open('records/cobrancas');
    await user.click('Remind all overdue');
    await user.click('Confirm');
    await user.sees('Sent for approval', user.dialog);
  },
);

journey('an action takes a file', {}, async ({ user, server }) => {
  const tenant = await server.tenant({ demo: true });
  await user.signIn(tenant.key, 'records/conciliacoes');
  await user.click('Reconcile a statement');
  await user
    .field('File')
    .setInputFiles({
      name: 'statement.csv',
      mimeType: 'text/csv',
      buffer: Buffer.from('Data;Descrição;Valor\n25/01/2026;PIX RECEBIDO;123,45\n'),
    });
  await user.type({ Account: 'main' });
  await user.click('Confirm');
  await user.row('main').filter({ hasText: 'Divergent' }).waitFor();
});
