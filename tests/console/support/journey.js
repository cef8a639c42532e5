// Runs a journey in Chromium. Any console error, such as a breach of the CSP, fails it.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { after, before, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { chromium } from 'playwright-core';
import { startMailbox } from './mailbox.js';
import { startProvider } from './provider.js';
import { startServer } from './server.js';

const CONSOLE = fileURLToPath(new URL('../../../console/', import.meta.url));

export const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true };

let browser, mailbox, provider, server;

function chromiumPath() {
  const onPath = process.env.PATH.split(delimiter).flatMap((folder) =>
    ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
  );
  return (
    process.env.CHROMIUM ?? onPath.find(existsSync) ?? assert.fail('install chromium, or set CHROMIUM to its path')
  );
}

async function serveFromDisk(context) {
  const policy = (await fetch(server.url)).headers.get('content-security-policy');
  await context.route(
    ({ pathname }) => pathname === '/' || pathname.startsWith('/console/'),
    (route) => {
      const file = new URL(route.request().url()).pathname.slice('/console/'.length) || 'index.html';
      return route.fulfill({ path: join(CONSOLE, file), headers: { 'content-security-policy': policy } });
    },
  );
}

before(async () => {
  provider = await startProvider();
  mailbox = await startMailbox();
  server = await startServer(provider.url, mailbox.port);
  browser = await chromium.launch({ executablePath: chromiumPath(), args: ['--disable-gpu', '--disable-quic'] });
});

after(async () => {
  await browser?.close();
  await server?.stop();
  provider?.stop();
  mailbox?.stop();
});

/** What a user does with a page, by the words that they see. An open dialog takes all their attention. */
function userOf(page) {
  const dialog = page.locator('dialog[open]').last();
  const scope = page.locator('body:not(:has(dialog[open])), dialog[open]').last();
  const user = {
    dialog,
    open: (path = '') => page.goto(`${server.url}/#/${path}`),
    button: (name) => scope.getByRole('button', { name, exact: true }),
    click: (name) => user.button(name).click(),
    follow: (name) => scope.getByRole('link', { name }).first().click(),
    // The mark of a required field is no part of its label's text.
    field: (label) => scope.getByLabel(label, { exact: true }),
    choose: (label, option) => user.field(label).selectOption({ label: option }),
    sees: (text, within = page) => within.getByText(text).filter({ visible: true }).first().waitFor(),
    row: (text) => page.getByRole('row').filter({ hasText: text }),
    menu: () => page.locator('.sidebar nav a').evaluateAll((links) => links.map((link) => link.hash.slice(2))),
    settled: () => page.waitForFunction(() => document.querySelector('h1') && !document.querySelector('.loading')),
    async type(values) {
      for (const [label, value] of Object.entries(values)) await user.field(label).fill(value);
    },
    async ask(question) {
      await user.type({ 'Your question': question });
      await page.keyboard.press('Enter');
    },
    async download(name) {
      const [file] = await Promise.all([page.waitForEvent('download'), user.click(name)]);
      return file.path();
    },
    async signIn(key, path = '') {
      await user.open(path);
      await page.locator('.entrance-card > .button').click();
      await page.locator('[name=key]').fill(key);
      await page.keyboard.press('Enter');
      await page.locator('.shell').waitFor();
    },
    async logIn(email, password) {
      await user.type({ 'E-mail': email, Password: password });
      await user.click('Sign in');
    },
  };
  return user;
}

/** `options.refused` lists the requests that are meant to fail, as `STATUS PATH`. The rest are the browser's options. */
export function journey(name, options, run) {
  const { refused = [], ...settings } = options;
  test(name, async () => {
    const context = await browser.newContext({
      locale: 'en-US',
      timezoneId: 'UTC',
      viewport: { width: 1360, height: 860 },
      ...settings,
    });
    if (process.env.CONSOLE_FROM_DISK) await serveFromDisk(context);
    const page = await context.newPage();
    const problems = [];
    page.on('pageerror', (error) => problems.push(error.stack));
    page.on('dialog', (box) => problems.push(`a script opened a box: ${box.message()}`));
    page.on(
      'request',
      (request) => new URL(request.url()).origin === server.url || problems.push(`a request left for ${request.url()}`),
    );
    page.on('console', (message) => {
      if (message.type() !== 'error') return;
      const status = /status of (\d+)/.exec(message.text())?.[1];
      const problem = status
        ? `${status} ${new URL(message.location().url).pathname.replace(/[0-9a-f-]{36}/g, 'ID')}`
        : message.text();
      if (!refused.includes(problem)) problems.push(problem);
    });
    provider.script.length = 0;
    try {
      await run({ page, user: userOf(page), server, provider, mailbox });
    } catch (error) {
      console.error(`The page read:\n${await page.locator('body').innerText()}\nIts errors: ${problems.join('\n')}`);
      throw error;
    } finally {
      await context.close();
    }
    assert.deepEqual(problems, []);
  });
}

/** The root key is first tried as a tenant's. */
export const ROOT_SIGN_IN = ['401 /v1/me', '403 /v1/me'];

/** Every address that an owner has. */
export const VIEWS = [
  'chat',
  'documents',
  'documents/search',
  'records',
  'records/cobrancas',
  'records/equipments',
  'alerts',
  'approvals',
  'usage',
  'usage/budgets',
  'usage/invoices',
  'people',
  'people/roles',
  'people/keys',
  'providers',
  'masking',
  'audit',
  'privacy',
  'privacy/exports',
  'privacy/erasures',
  'privacy/holds',
  'account',
  'api',
];
