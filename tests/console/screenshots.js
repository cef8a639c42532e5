// Photographs every view, on invented data, in light, in dark Portuguese and on a phone: node screenshots.js FOLDER
import { join } from 'node:path';
import { journey, PHONE, ROOT_SIGN_IN, VIEWS } from './support/journey.js';

const folder = process.argv[2] ?? 'screenshots';
const LOOKS = {
  light: { viewport: { width: 1360, height: 920 } },
  dark: { colorScheme: 'dark', locale: 'pt-BR' },
  phone: PHONE,
};
const ANSWER = [
  'You have **30 calendar days** of paid holiday for each year worked [1].\n\n',
  '- You can split them into up to three periods.\n- One of those must last **14 days or more** [1].\n',
  '- Ask your manager at least 45 days ahead [2].\n\nFor a break in July, that means asking by the middle of May.',
];
const OVERDUE = [
  'Three charges are past their due date:\n\n| Invoice | Client | Amount |\n|---|---|---|\n| NF-2041 | Shopping Aurora | R$ 18,400.00 |\n',
  '| NF-2042 | Colégio Horizonte | R$ 7,250.50 |\n| NF-2043 | Shopping Aurora | R$ 1,320.00 |',
];

async function furnishedTenant(server, provider, look) {
  const tenant = await server.tenant({ demo: true, email: 'marina@farol.example' });
  await server.root('/admin/plans', {
    name: `team-${look}`,
    limits: { requests_per_minute: 120, tokens_per_month: 40_000, managed: { cost_per_month: '50' } },
  });
  await server.root(`/admin/tenants/${tenant.id}/entitlement`, { plan: `team-${look}` }, 'PUT');
  const clerk = await tenant.user({ name: 'Rafael Nogueira', role: 'operator' });
  await tenant.user({ name: 'Beatriz Campos', role: 'manager', access_level: 'restricted' });
  await clerk.api('/v1/entities/cobrancas/collect_due', {});
  const [charge] = (await clerk.api('/v1/entities/cobrancas?sort=-vencimento')).data;
  await clerk.api('/v1/tools/cobrancas_update', {
    id: charge.id,
    valor: '4750.00',
    vencimento: '2027-02-15',
    contato: 'financeiro@cliente.example',
  });
  for (const [who, model, content] of [
    [clerk, 'gpt-4o', 'Hello'],
    [tenant, 'gpt-4o', 'What is the hotel limit in São Paulo?'],
    [tenant, 'gpt-4o-mini', 'Which vests expire this month?'],
  ]) {
    const { id } = await who.api('/v1/conversations', {});
    await who.api('/v1/chat/completions', {
      model,
      stream: true,
      conversation: id,
      messages: [{ role: 'user', content }],
    });
  }
  provider.script.push([{ tool: 'search', args: { query: 'days of holiday' } }], ANSWER);
  return tenant;
}

for (const [look, options] of Object.entries(LOOKS)) {
  journey(
    look,
    { ...options, refused: [...ROOT_SIGN_IN, '404 /admin/tenants/ID/billing-account'] },
    async ({ page, user, server, provider }) => {
      const tenant = await furnishedTenant(server, provider, look);
      async function shoot(name) {
        await user.settled();
        await page.mouse.move(0, 0);
        await page.screenshot({ path: join(folder, `${look}-${name.replaceAll('/', '-')}.png`) });
      }
      async function shootOpened(name, selector) {
        await page.locator(selector).first().click();
        await shoot(name);
        await page.keyboard.press('Escape');
      }
      await user.open();
      await shoot('sign-in');
      await user.signIn(tenant.key);
      await page.locator('[name=mode]').selectOption('+agent');
      await page.locator('textarea').fill('How much holiday does Rafael Nogueira get, and how early should he ask?');
      await page.keyboard.press('Enter');
      await page.locator('.answer footer').waitFor();
      provider.script.push([{ tool: 'cobrancas_list', args: { sort: 'vencimento' } }], OVERDUE);
      await page.locator('textarea').fill('Which charges are overdue?');
      await page.keyboard.press('Enter');
      await page.locator('.answer footer').nth(1).waitFor();
      await shoot('answer');
      await shootOpened('citation', 'button.citation');
      await shootOpened('receipt', '.answer footer .quiet');
      for (const view of VIEWS) {
        await user.open(view);
        await shoot(view);
        if (view === 'approvals') await shootOpened('reminder', '.inbox-list li:last-child button');
        if (['documents', 'records/equipments', 'people', 'audit'].includes(view))
          await shootOpened(`${view}-opened`, '.opener');
        if (['records/equipments', 'people', 'people/roles'].includes(view))
          await shootOpened(`${view}-form`, 'main .primary');
      }
      await page.locator('[name=words]').fill('post /v1/search');
      await page.locator('.api-group[open]').first().waitFor();
      await shootOpened('api-opened', '.operation summary');
      await page.evaluate(() => sessionStorage.clear());
      await page.reload();
      await user.signIn(server.rootKey);
      for (const view of ['tenants', 'plans']) {
        await user.open(view);
        await shoot(view);
      }
      await shootOpened('plan-form', '.opener');
      for (const tab of ['overview', 'plan', 'invoices']) {
        await user.open(`tenants/${tenant.id}/${tab}`);
        await shoot(`tenant-${tab}`);
      }
    },
  );
}
