import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { journey } from './support/journey.js';
import { PASSWORD } from './support/server.js';

/** RFC 6238, as an authenticator app does it. */
function oneTimeCode(secret) {
  const bits = [...secret]
    .map((letter) => 'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567'.indexOf(letter).toString(2).padStart(5, '0'))
    .join('');
  const step = Buffer.alloc(8);
  step.writeBigUInt64BE(BigInt(Math.floor(Date.now() / 30_000)));
  const digest = createHmac('sha1', Buffer.from(bits.match(/.{8}/g).map((byte) => parseInt(byte, 2))))
    .update(step)
    .digest();
  return String((digest.readUInt32BE(digest[19] & 15) & 0x7fffffff) % 1e6).padStart(6, '0');
}

journey(
  'an invited user chooses a password and signs in',
  { refused: ['401 /auth/login'] },
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await user.signIn(tenant.key, 'people');
    await user.click('Add a user');
    await user.type({ Name: 'Ana Souza', 'E-mail': 'ana@farol.example' });
    await user.choose('Role', 'Editor');
    await user.click('Add');
    const link = await page.locator('.secret').innerText();
    await user.click('Close');
    await user.click('Sign out');
    await user.sees('Use an API key');

    await page.goto(link);
    await user.type({ 'New password': PASSWORD, 'Repeat it': `${PASSWORD}!` });
    await user.click('Set the password');
    await user.sees('The two passwords differ.');
    await user.type({ 'Repeat it': PASSWORD });
    await user.click('Set the password');
    await user.sees('Your password is set.');
    assert.doesNotMatch(page.url(), /ptr_/);

    await user.logIn('ana@farol.example', 'not the password');
    await user.sees('The e-mail address or the password is wrong.');
    await user.logIn('ana@farol.example', PASSWORD);
    await user.sees('Ana Souza', page.locator('.user'));
    assert.doesNotMatch(await page.evaluate(() => JSON.stringify(localStorage)), /ptr_/);

    await user.click('Sign out');
    await user.sees('Use an API key');
    const ana = (await tenant.api('/v1/users')).data.at(-1);
    assert.ok((await tenant.api(`/v1/sessions?user_id=${ana.id}`)).data.every((session) => session.revoked_at));
  },
);

journey(
  'a newcomer goes from a key to a password and a second factor',
  { refused: ['401 /auth/login'] },
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await user.signIn(tenant.key, 'account');
    await user.click('Set a password');
    await user.type({ 'New password': PASSWORD, 'Repeat it': PASSWORD });
    await user.click('Set the password');
    await user.logIn(tenant.email, PASSWORD);
    await user.follow('Your account');
    await user.sees('This session');
    await user.click('Set up');
    await user.type({ 'Current password': PASSWORD });
    await user.click('Continue');
    await user.type({ Code: oneTimeCode(await page.locator('.secret').innerText()) });
    await user.click('Turn on');
    await user.sees('Recovery codes');
    const codes = (await user.dialog.locator('.secret').innerText()).split('\n');
    assert.equal(codes.length, 10);
    await user.click('Close');

    await user.click('Sign out');
    await user.logIn(tenant.email, PASSWORD);
    await user.type({ Code: codes[0] });
    await user.click('Sign in');
    await user.sees('Marina Duarte');
  },
);

journey('an address in two tenants chooses one', { refused: ['409 /auth/login'] }, async ({ user, server }) => {
  const email = 'twice@farol.example';
  const tenants = [await server.tenant({ email }), await server.tenant({ email, name: 'Second Company' })];
  for (const tenant of tenants) await tenant.setPassword();
  await user.open();
  await user.logIn(email, PASSWORD);
  await user.field('Organisation').selectOption(tenants[1].id);
  await user.click('Continue');
  await user.sees('Second Company');
});

journey(
  'calls that race share one refresh, and an ended session leads to the sign-in page',
  {
    refused: [
      '/auth/refresh',
      '/v1/me',
      '/v1/tenant',
      '/v1/entities',
      '/v1/events/stream',
      '/v1/keys',
      '/v1/approvals',
    ].map((path) => `401 ${path}`),
  },
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await tenant.setPassword();
    await user.open('people');
    await user.logIn(tenant.email, PASSWORD);
    await user.row('Marina Duarte').waitFor();

    let refreshes = 0;
    page.on('request', (request) => request.url().endsWith('/auth/refresh') && refreshes++);
    await page.addInitScript(() => {
      sessionStorage.credentials = JSON.stringify({ ...JSON.parse(sessionStorage.credentials), token: 'ptr_expired' });
    });
    await page.reload();
    await user.row('Marina Duarte').waitFor();
    assert.equal(refreshes, 1);

    const [session] = (await tenant.api('/v1/sessions')).data;
    await tenant.api(`/v1/sessions/${session.id}`, undefined, 'DELETE');
    await user.open('people/keys');
    await user.sees('Your session has ended.');
  },
);

journey('a wrong key is refused in words', { refused: ['401 /v1/me', '401 /admin/plans'] }, async ({ user }) => {
  await user.open();
  await user.click('Use an API key');
  await user.type({ 'API key or root key': 'ptr_wrong' });
  await user.click('Sign in');
  await user.sees('This key was not accepted.');
});

journey(
  'someone signs up, and later resets their password, by the links in their mail',
  { refused: ['400 /auth/password'] },
  async ({ user, server, mailbox }) => {
    const email = 'lia@example.com';
    async function askForLink() {
      await user.click('Send me a link');
      await user.sees('Check your e-mail');
    }
    async function choose(password) {
      await user.type({ 'New password': password, 'Repeat it': password });
      await user.click('Set the password');
    }
    await server.root('/admin/plans', { name: 'free', limits: {} });
    await user.open();
    await user.click('Create an account');
    await user.type({ Name: 'Lia Prado', 'E-mail': email });
    await user.open(await mailbox.linkAfter(askForLink));
    await user.field('I agree to my data being processed to provide this service.').check();
    await choose(PASSWORD);

    await user.click('Forgot your password?');
    await user.type({ 'E-mail': email });
    const link = await mailbox.linkAfter(askForLink);
    await user.open(link);
    await choose('another long password');
    await user.sees('Your password is set.');
    await user.logIn(email, 'another long password');
    await user.sees('Lia Prado');

    await user.open(link);
    await choose(PASSWORD);
    await user.sees('This link has expired or has been used.');
  },
);
