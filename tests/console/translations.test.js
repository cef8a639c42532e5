import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { test } from 'node:test';

const CONSOLE = new URL('../../console/', import.meta.url);
const read = (file) => readFileSync(new URL(file, CONSOLE), 'utf8');
// With no package.json above them, Node would not take these files for modules.
const load = async (file) => (await import(`data:text/javascript,${encodeURIComponent(read(file))}`)).default;

const code = readdirSync(CONSOLE, { recursive: true })
  .filter((file) => file.endsWith('.js'))
  .map(read)
  .join('\n');
const english = new Set([...code.matchAll(/\bt\(\s*'([^']+)'/g)].map((match) => match[1]));
const portuguese = await load('locales/pt-BR.js');

test('both languages have the same texts', () => {
  assert.deepEqual(
    [...english].filter((text) => !portuguese[text]),
    [],
    'not translated',
  );
  assert.deepEqual(
    Object.keys(portuguese).filter((text) => !english.has(text)),
    [],
    'no longer used',
  );
});

test('every text is a literal, which the test above can find', () => {
  assert.equal(code.match(/(?<!function )\bt\(\s*[^'\s].*/g), null);
});

test('a translation has the placeholders of its English', () => {
  const placeholders = (text) => (text.match(/\{\w+\}/g) ?? []).sort();
  for (const [text, translation] of Object.entries(portuguese))
    assert.deepEqual(placeholders(translation), placeholders(text), text);
});

test('every term has both languages', async () => {
  for (const [name, words] of Object.entries(await load('locales/terms.js')))
    assert.equal(words.filter(Boolean).length, 2, name);
});
