import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';
import { journey, ROOT_SIGN_IN } from './support/journey.js';

journey('usage is charted, and a budget is set and metered', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant();
  await user.signIn(tenant.key, 'usage');
  await user.sees('No calls in this month');
  await tenant.api('/v1/chat/completions', {
    model: 'gpt-4o-mini',
    stream: true,
    messages: [{ role: 'user', content: 'Hello' }],
  });
  await user.choose('Show', 'Tokens');
  await user.sees('Tokens by day');
  assert.deepEqual(await page.locator('.figure strong').allInnerTexts(), ['$0.00027', '1.2K', '1', '0']);
  assert.equal(await page.locator('.chart rect:not([height="0"])').count(), 1);
  assert.equal(await page.locator('.chart').getByRole('row').filter({ hasText: '1.2K' }).count(), 1);
  assert.match(await readFile(await user.download('Download CSV'), 'utf8'), /gpt-4o-mini/);

  await user.follow('Budgets');
  await user.click('Edit limits');
  await user.click('Add a limit');
  await user.choose('Limit', 'Tokens a month');
  await user.choose('Counting', 'Operator’s keys');
  await user.type({ Value: '5.000' });
  await user.click('Save');
  await user.sees('no thousands separator');
  await user.type({ Value: '5000' });
  await user.click('Save');
  await user.sees('1,200 of 5,000');
  assert.deepEqual((await tenant.api('/v1/settings/limits')).limits, { managed: { tokens_per_month: 5000 } });
});

journey('a role is made and given, and a key is issued and revoked', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant();
  await tenant.user({ name: 'Vera Lima', role: 'viewer' });
  await user.signIn(tenant.key, 'people/roles');
  await user.click('New role');
  await user.type({ Name: 'auditor' });
  await user.field('See the audit trail').check();
  await user.click('Save');
  await user.row('Auditor').waitFor();

  await user.open('people/users');
  await user.row('Vera Lima').click();
  await user.click('Edit');
  await user.choose('Role', 'Auditor');
  await user.click('Save');
  await user.row('Vera Lima').filter({ hasText: 'Auditor' }).waitFor();

  await user.follow('API keys');
  await user.click('New API key');
  await user.type({ Name: 'Nightly report' });
  await user.choose('User', 'Vera Lima (viewer@farol.example)');
  await user.click('Create');
  const withKey = server.client(await page.locator('.secret').innerText());
  assert.deepEqual((await withKey('/v1/me')).permissions, ['audit.view']);
  await user.click('Close');
  await user.row('Nightly report').getByRole('button', { name: 'Revoke' }).click();
  await user.click('Revoke');
  await user.row('Nightly report').filter({ hasText: 'Revoked' }).waitFor();
  await assert.rejects(withKey('/v1/me'), /401/);
});

journey(
  'a provider key is added and tested, and masking is previewed before it is saved',
  {},
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await user.signIn(tenant.key, 'providers');
    await user.click('Add a provider key');
    await user.type({ Provider: 'openai', 'API key': 'sk-own' });
    await user.click('Add');
    await user.click('Test');
    await user.sees('The provider accepted the key.');

    await user.follow('Masking');
    const preview = page.locator('.masking .text-block');
    await user.sees('[EMAIL_1]', preview);
    await user.choose('E-mail', 'Allow');
    await user.sees('ana@example.com', preview);
    assert.equal((await tenant.api('/v1/pii/policy')).actions.EMAIL, 'mask');
    await user.click('Add a pattern');
    await user.type({
      Label: 'STUDENT_ID',
      'Regular expression': '\\bRA\\d{6}\\b',
      'Someone writes': 'Enrol RA123456',
    });
    await user.sees('[STUDENT_ID_1]', preview);
    await Promise.all([page.waitForResponse('**/v1/pii/policy'), user.click('Save the policy')]);
    const policy = await tenant.api('/v1/pii/policy');
    assert.deepEqual([policy.actions.EMAIL, policy.patterns[0].label], ['allow', 'STUDENT_ID']);
  },
);

journey('the trail is verified, and a person is exported and erased', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant();
  const vera = await tenant.user({ name: 'Vera Lima', role: 'viewer' });
  await vera.api('/v1/conversations', { title: 'Mine' });
  await user.signIn(tenant.key, 'audit');
  await user.click('Verify');
  await user.sees('The trail is intact.');
  assert.match(await page.locator('.secret').innerText(), /^\d+:[0-9a-f]{64}$/);
  await user.type({ Action: 'conversation.create', Until: '2099-01-01' });
  await user.row('key.create').first().waitFor({ state: 'detached' });
  await user.row('conversation.create').filter({ hasText: 'Vera Lima' }).waitFor();
  assert.equal((await readFile(await user.download('Download CSV'), 'utf8')).trim().split('\n').length, 2);

  await user.follow('Privacy');
  await user.type({ 'Conversations (days)': '400' });
  await user.click('Save');
  await user.sees('Saved.');
  assert.equal((await tenant.api('/v1/retention')).periods.conversation_days, 400);
  await user.click('See what is due');
  await user.sees('Nothing is past its period.');

  await user.open('privacy/holds');
  await user.click('Place a hold');
  await user.type({ Reason: 'Case 12' });
  await user.click('Place a hold');
  await user.click('Release');
  await user.click('Release');
  await user.row('Released').waitFor();

  await user.follow('Exports');
  await user.click('New export');
  await user.field('Whose data').selectOption(vera.id);
  assert.ok((await readFile(await user.download('Export'))).includes('manifest.json'));
  await user.row('Vera Lima').waitFor();

  await user.follow('Erasures');
  await user.click('Erase a person');
  await user.field('Whose data').selectOption(vera.id);
  await user.click('Continue');
  await user.field('I understand that this cannot be undone').check();
  await user.click('Erase');
  await user.sees('Certificate of erasure');
  assert.deepEqual(await user.row('Conversations').locator('td').allInnerTexts(), ['Conversations', '1', '1', '0']);
  assert.ok((await tenant.api(`/v1/users/${vera.id}`)).erased_at);
  assert.doesNotMatch(await page.locator('body').innerText(), /Vera Lima/);
});

journey('a viewer is shown only what a viewer may use', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant({ demo: true });
  const viewer = await tenant.user({ role: 'viewer' });
  await tenant.upload('Board minutes', 'Secret.', 'confidential');
  await user.signIn(viewer.key, 'documents');
  assert.deepEqual(await user.menu(), ['chat', 'documents', 'records', 'alerts', 'account', 'api']);
  await user.row('handbook.md').click();
  await user.sees('Versions');
  assert.deepEqual(await user.dialog.locator('.stack button').allInnerTexts(), ['Read']);
  assert.equal(await page.locator('.dropzone').or(user.row('Board minutes')).count(), 0);

  await user.open('records/cobrancas');
  await user.row('NF-2041').click();
  await user.sees('Due date', user.dialog);
  assert.deepEqual(await page.locator('.page-head button, .toolbar button, dialog .stack button').allInnerTexts(), [
    'Export',
  ]);
  for (const view of ['records', 'alerts', 'documents/search', 'chat', 'people']) {
    await user.open(view);
    await user.settled();
  }
  await user.sees('There is nothing for you at this address');

  await user.follow('Your account');
  await user.click('Erase my data…');
  await user.field('I understand that this cannot be undone').check();
  await user.click('Erase');
  await user.sees('Nothing is erased until someone who manages privacy confirms it.');
});

journey(
  'the root key manages plans, tenants and invoices',
  { refused: [...ROOT_SIGN_IN, '404 /admin/tenants/ID/billing-account'] },
  async ({ page, user, server }) => {
    await user.signIn(server.rootKey, 'plans');
    assert.deepEqual(await user.menu(), ['tenants', 'plans', 'api']);
    await user.click('New plan');
    await user.click('Add a limit');
    await user.type({ Name: 'team', Value: '50' });
    await user.click('Save');
    await user.row('team').filter({ hasText: '$50.00' }).waitFor();

    await user.follow('Tenants');
    await user.click('New tenant');
    await user.type({ Name: 'Escola Aurora', 'Owner’s e-mail': 'head@aurora.example', 'Legal basis': 'contract' });
    await user.click('Create');
    const owner = server.client(await page.locator('.secret').innerText());
    await user.click('Close');
    await user.row('Escola Aurora').click();
    await user.follow(/^Plan$/);
    await user.click('Change the plan');
    await user.choose('Plan', 'team');
    await user.click('Save');
    await user.sees('$50.00');
    assert.deepEqual((await owner('/v1/usage')).limits, { cost_per_month: '50' });

    await user.follow('Invoices');
    await user.click('Close a month');
    // Last month cannot be closed in the first minutes of this one.
    await user.field('Month').selectOption({ index: 1 });
    await user.click('Make the invoice');
    await user.row('Paid').waitFor();

    await user.follow('Overview');
    await user.click('Delete');
    await user.type({ 'Type its id to confirm': (await owner('/v1/tenant')).id });
    await user.click('Delete');
    await user.sees('Deleted.');
    await assert.rejects(owner('/v1/me'), /40[13]/);
  },
);

journey('the API reference finds an operation and resolves its schemas', {}, async ({ page, user, server }) => {
  await user.signIn((await server.tenant()).key, 'api');
  await user.type({ Search: 'post /v1/users' });
  const operation = page.locator('.api-group[open] .operation', { has: page.getByText('/v1/users', { exact: true }) });
  await operation.locator('summary').first().click();
  await user.sees('user.manage', operation);
  await user.sees('access_level', operation);
  assert.doesNotMatch(await operation.innerText(), /\$ref/);
});

journey(
  'no role is offered a view or a tab that the server refuses it',
  { refused: ['403 /v1/sessions'] },
  async ({ page, user, server }) => {
    const tenant = await server.tenant({ demo: true });
    await tenant.api('/v1/roles', { name: 'officer', permissions: ['audit.view', 'privacy.manage'] });
    await tenant.api('/v1/roles', { name: 'configurer', permissions: ['settings.manage', 'model.call'] });
    const menus = {};
    for (const role of ['admin', 'editor', 'operator', 'ai_agent', 'officer', 'configurer']) {
      await user.signIn((await tenant.user({ role })).key);
      menus[role] = await user.menu();
      const addresses = new Set(menus[role]);
      for (const address of addresses) {
        await user.open(address);
        await page.locator(`.sidebar [aria-current][href="#/${address.split('/')[0]}"]`).waitFor();
        await user.settled();
        assert.equal(await page.getByRole('alert').count(), 0, `${role} at ${address}`);
        for (const tab of await page.locator('.tabs a').evaluateAll((links) => links.map((link) => link.hash.slice(2))))
          addresses.add(tab);
      }
      await user.click('Sign out');
      await user.sees('Use an API key');
    }
    assert.ok(!menus.admin.includes('providers'));
    assert.deepEqual(menus.officer, ['audit', 'privacy', 'account', 'api']);
  },
);
