import assert from 'node:assert/strict';
import { journey } from './support/journey.js';
import { pause } from './support/provider.js';

const HOTELS = '# Travel\n\n## Hotels\n\nThe hotel limit in Recife is 450 a night.\n';
const HOSTILE = '<img src=x onerror=alert(1)>';

journey(
  'a dropped file gives a streamed, cited answer, and the receipt shows what the provider saw',
  {},
  async ({ page, user, server, provider }) => {
    const tenant = await server.tenant();
    await user.signIn(tenant.key, 'documents');
    await user.sees('No documents yet');
    await user.choose('Access level', 'Restricted');
    const dataTransfer = await page.evaluateHandle((text) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([text], 'travel.md'));
      return transfer;
    }, HOTELS);
    await page.locator('.dropzone').dispatchEvent('drop', { dataTransfer });
    await user.row('travel.md').filter({ hasText: 'Ready' }).filter({ hasText: 'Restricted' }).waitFor();

    const halfWay = pause();
    provider.script.push(['For [NAME_1], the limit is ', halfWay.held, '**450 a night** [1].']);
    await user.follow('Chat');
    await user.ask('What is the hotel limit in Recife for Ana Souza, CPF 529.982.247-25?');
    await user.sees('For Ana Souza, the limit is');
    assert.ok(await user.button('Stop').isVisible());
    halfWay.release();
    await user.button('What the provider saw').waitFor();
    assert.equal(await page.locator('.answer strong').innerText(), '450 a night');

    const panel = page.locator('.chat-panel');
    await user.click('Source 1');
    assert.match(await panel.locator('blockquote').innerText(), /The hotel limit in Recife is 450 a night/);
    await user.click('Read the whole document');
    await user.sees('450 a night', user.dialog.locator('mark'));
    await user.click('Close');

    await user.click('What the provider saw');
    await user.sees('[CPF_1]', panel);
    assert.doesNotMatch(await panel.textContent(), /529\.982|Ana Souza/);
    assert.doesNotMatch(JSON.stringify(provider.requests.at(-1)), /529\.982|Ana Souza/);

    await page.reload();
    await user.click('Source 1');
    await user.sees('The hotel limit in Recife is 450 a night', panel);
  },
);

journey(
  'tool calls show while the agent works, and an answer can be stopped',
  {},
  async ({ page, user, server, provider }) => {
    const tenant = await server.tenant();
    await tenant.upload('Travel', HOTELS);
    const never = pause();
    provider.script.push([{ tool: 'search', args: { query: 'hotel limit' } }], [never.held]);
    await user.signIn(tenant.key);
    await user.choose('Answer from', 'Documents and records');
    await user.ask('What is the hotel limit?');
    await user.sees('Search the documents', page.getByRole('list', { name: 'Tools used' }));
    await user.click('Stop');
    await user.sees('You stopped this answer.');
  },
);

journey(
  'the quoting model needs no provider, and a refused call says why',
  { refused: ['400 /v1/chat/completions'] },
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await tenant.upload('Travel', HOTELS);
    await tenant.api('/v1/pii/policy', { actions: { CPF: 'block' } }, 'PUT');
    await user.signIn(tenant.key);
    await user.choose('Model', 'Quotes only (no provider)');
    await user.ask('What is the hotel limit in Recife?');
    await user.click('What the provider saw');
    await user.sees('450 a night');
    await user.sees('No provider wrote this answer');
    await user.choose('Model', 'gpt-4o-mini');
    await user.ask('My number is 529.982.247-25');
    await user.sees(/CPF/, page.getByRole('alert'));
  },
);

journey(
  'versions are added and restored, and the tester shows what a level finds',
  { refused: ['400 /v1/documents', '415 /v1/documents', '422 /v1/documents'] },
  async ({ page, user, server }) => {
    const tenant = await server.tenant();
    await tenant.upload('Travel', HOTELS);
    await tenant.upload('Board minutes', 'The board will buy a hotel in Natal.', 'confidential');
    await user.signIn(tenant.key, 'documents');
    await page
      .locator('[type=file]')
      .setInputFiles({ name: 'empty.txt', mimeType: 'text/plain', buffer: Buffer.alloc(0) });
    await page.locator('.transfers [role=alert]').waitFor();

    await user.row('Travel').click();
    await user.click('New version');
    await user
      .field('File')
      .setInputFiles({ name: 'new.md', mimeType: 'text/markdown', buffer: Buffer.from(HOTELS.replace('450', '500')) });
    await user.click('Upload');
    await user.click('Restore');
    await user.sees('Version 3', user.dialog);
    await user.click('Close');

    await user.follow('Search tester');
    await user.type({ Question: 'hotel' });
    await user.click('Search');
    await user.sees('Board minutes');
    await user.choose('As the role', 'Viewer');
    await user.choose('At the level', 'Internal');
    await user.click('Search');
    await page.getByText('Board minutes').waitFor({ state: 'detached' });
    await user.sees('The hotel limit in Recife');
  },
);

journey('hostile text in a title, a record and an answer stays text', {}, async ({ page, user, server, provider }) => {
  const tenant = await server.tenant({ demo: true });
  const assertInert = async () =>
    assert.equal(
      await page
        .locator(':is(main, dialog) :is(img, script, iframe, a[href^="javascript" i], a[href^="data" i])')
        .count(),
      0,
    );
  await tenant.upload(HOSTILE, `Zebras graze. ${HOSTILE}`);
  await tenant.api('/v1/entities/cobrancas', {
    fatura_ref: HOSTILE,
    cliente_ref: 'javascript:alert(1)',
    valor: '1.00',
    vencimento: '2030-01-01',
  });
  await user.signIn(tenant.key);
  for (const view of ['documents', 'records/cobrancas']) {
    await user.open(view);
    await user.row(HOSTILE).click();
    await user.sees(HOSTILE, user.dialog);
    await assertInert();
  }

  provider.script.push([
    `${HOSTILE} <script>alert(1)</script> [1]\n\n![a picture](${server.url}/leak.png) [one](javascript:alert(1)) [two](JaVaScRiPt:alert(1)) `,
    `[three](data:text/html,x) [fine](https://example.com/a)\n\n# Title\n\n1. first\n   - *inner*\n2. \`<b>\`\n\n| a | b |\n|---|---|\n| 1 | ${HOSTILE} |\n\n\`\`\`\n<i>\n\`\`\``,
  ]);
  await user.open('chat');
  await user.ask(`Do zebras graze? ${HOSTILE}`);
  await user.button('What the provider saw').waitFor();
  await user.click('Source 1');
  const answer = page.locator('.answer .prose');
  assert.ok((await answer.innerText()).includes(`${HOSTILE} <script>alert(1)</script>`));
  await user.sees('a picture one two three fine');
  assert.deepEqual(await answer.locator('a').evaluateAll((links) => links.map((link) => [link.href, link.rel])), [
    ['https://example.com/a', 'noopener noreferrer'],
  ]);
  assert.deepEqual(await answer.locator('h3, ol ul em, li code, td, pre').allInnerTexts(), [
    'Title',
    'inner',
    '<b>',
    '1',
    HOSTILE,
    '<i>',
  ]);
  await assertInert();
});
