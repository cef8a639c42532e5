import assert from 'node:assert/strict';
import { journey, PHONE, VIEWS } from './support/journey.js';

const background = (page) => page.evaluate(() => getComputedStyle(document.body).backgroundColor);

journey(
  'the language and the theme follow the browser, and a choice is remembered',
  { locale: 'pt-BR', colorScheme: 'dark' },
  async ({ page, user, server }) => {
    await user.signIn((await server.tenant({ demo: true })).key, 'records/cobrancas');
    await user.sees('Novo registro');
    await user.row('18.400,00').filter({ hasText: 'Pendente' }).waitFor();
    assert.equal(await page.locator('html').getAttribute('lang'), 'pt-BR');
    assert.equal(await background(page), 'rgb(17, 21, 20)');

    await user.choose('Tema', 'Claro');
    await user.choose('Idioma', 'English');
    await user.row('18,400.00').waitFor();
    await page.reload();
    await user.sees('New record');
    assert.equal(await background(page), 'rgb(247, 248, 247)');
  },
);

journey(
  'on a phone every view loads, labels its controls and needs no sideways scroll',
  { ...PHONE, locale: 'pt-BR' },
  async ({ page, user, server }) => {
    const tenant = await server.tenant({ demo: true });
    await tenant.upload('a-title-with-no-spaces-'.repeat(6).replaceAll('-', '_'), 'Text.');
    await tenant.api('/v1/entities/cobrancas/collect_due', {});
    await tenant.api('/v1/chat/completions', {
      model: 'gpt-4o',
      stream: true,
      messages: [{ role: 'user', content: 'Olá' }],
    });
    await user.signIn(tenant.key);
    await user.click('Menu');
    await user.follow('Documentos');
    await page.locator('.sidebar').waitFor({ state: 'hidden' });
    for (const view of VIEWS) {
      await user.open(view);
      await page.locator(`.sidebar [aria-current][href="#/${view.split('/')[0]}"]`).waitFor({ state: 'attached' });
      await user.settled();
      const found = await page.evaluate(() => ({
        tooWide: [document.documentElement, ...document.querySelectorAll('.table:not(.unseen *)')].filter(
          (node) => node.scrollWidth > node.clientWidth,
        ).length,
        unnamed: [...document.querySelectorAll('input:not([hidden]), select, textarea, button')].filter(
          (node) => !node.labels.length && !node.ariaLabel && !node.matches('button:not(:empty)'),
        ).length,
        failures: document.querySelectorAll('[role=alert]').length,
      }));
      assert.deepEqual(found, { tooWide: 0, unnamed: 0, failures: 0 }, view);
    }
  },
);

journey('the keyboard alone signs in, moves about and opens a record', {}, async ({ page, user, server }) => {
  const tenant = await server.tenant({ demo: true });
  const focused = () => page.evaluate(() => document.activeElement.innerText);
  async function activate(text) {
    for (let presses = 0; (await focused()) !== text; presses++) {
      assert.ok(presses < 80, `Tab never reaches “${text}”`);
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Enter');
  }
  await user.open('records/cobrancas');
  await user.settled();
  await activate('Use an API key');
  await page.keyboard.type(tenant.key);
  await page.keyboard.press('Enter');
  await user.row('NF-2041').waitFor();
  await activate('Skip to the content');
  assert.equal(await focused(), 'Charges');
  await activate('NF-2041');
  await user.sees('Shopping Aurora', user.dialog);
  await page.keyboard.press('Escape');
  assert.equal(await focused(), 'NF-2041');
  await activate('Audit trail');
  await page.locator('h1:focus', { hasText: 'Audit trail' }).waitFor();
});

journey(
  'a view shows that it is loading, then that it failed, and can be tried again',
  { refused: ['503 /v1/documents'] },
  async ({ page, user, server }) => {
    let arrived;
    const request = new Promise((resolve) => (arrived = resolve));
    await page.route('**/v1/documents?*', arrived, { times: 1 });
    await user.signIn((await server.tenant()).key, 'documents');
    await page.getByRole('status', { name: 'Loading…' }).waitFor();
    await (await request).fulfill({ status: 503, json: { error: { message: 'the database is down' } } });
    await user.sees('The database is down');
    await user.click('Try again');
    await user.sees('No documents yet');
  },
);
