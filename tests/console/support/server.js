// The real binary, on a folder and a port of its own.
import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';

export const PASSWORD = 'a long enough password';

const settings = (mailPort) => `
server.public_url = "https://portaria.example"
embeddings.enabled = false
sign_in.sign_up_plan = "free"
sign_in.mail = { host = "127.0.0.1", port = ${mailPort}, security = "none", from = "portaria@farol.example" }
`;

export async function startServer(providerUrl, mailPort) {
  assert.ok(process.env.PORTARIA_BIN, 'set PORTARIA_BIN to the path of the portaria binary');
  const binary = resolve(process.env.PORTARIA_BIN);
  const folder = await mkdtemp(join(tmpdir(), 'portaria-console-'));
  const rootKey = randomBytes(24).toString('hex');
  await writeFile(join(folder, 'settings.toml'), settings(mailPort));
  // Nothing else of the environment, so that no real provider's key is ever used.
  const env = {
    PATH: process.env.PATH,
    HOME: folder,
    HF_HUB_OFFLINE: '1',
    PORTARIA_ROOT_KEY: rootKey,
    OPENAI_API_KEY: 'sk-test',
    OPENAI_BASE_URL: providerUrl,
  };
  const child = spawn(binary, ['serve', '--listen', '127.0.0.1:0', '--data-dir', 'data', '--config', 'settings.toml'], {
    cwd: folder,
    env,
  });
  const exited = once(child, 'exit');

  const url = await new Promise((found, failed) => {
    let output = '';
    child.stderr.on('data', (text) => (output += text));
    child.stdout.on('data', (text) => {
      output += text;
      const address = /listening on (http:\/\/127\.0\.0\.1:\d+)\s/.exec(output);
      if (address) found(address[1]);
    });
    exited.then(() => failed(new Error(`the server stopped:\n${output}`)), failed);
  });

  /** Calls the API with this key: a GET, or with a body a POST. */
  const client =
    (key) =>
    async (path, body, method = body ? 'POST' : 'GET') => {
      const isForm = body instanceof FormData;
      const headers = { authorization: `Bearer ${key}`, ...(!isForm && { 'content-type': 'application/json' }) };
      const response = await fetch(url + path, { method, headers, body: isForm ? body : JSON.stringify(body) });
      const text = await response.text();
      assert.ok(response.ok, `${method} ${path}: ${response.status} ${text}`);
      return response.headers.get('content-type')?.includes('json') ? JSON.parse(text) : text;
    };
  const root = client(rootKey);

  /** A new tenant, as its owner. */
  async function tenant({
    demo = false,
    name = 'Farol Logística',
    email = `owner-${randomBytes(3).toString('hex')}@farol.example`,
  } = {}) {
    const made = await root('/admin/tenants', {
      name,
      type: 'business',
      owner_email: email,
      owner_name: 'Marina Duarte',
      legal_basis: 'contract',
    });
    const key = made.owner_key;
    const api = client(key);
    if (demo) await promisify(execFile)(binary, ['demo'], { env: { PORTARIA_KEY: key, PORTARIA_URL: url } });
    return {
      id: made.id,
      email,
      key,
      api,
      async user(fields) {
        const user = await api('/v1/users', { email: `${fields.role}@farol.example`, ...fields });
        const issued = await api('/v1/keys', { user_id: user.id });
        return { ...user, key: issued.key, api: client(issued.key) };
      },
      async setPassword() {
        const { token } = await api(`/v1/users/${made.owner_id}/invitation`, {});
        await api('/auth/password', { token, password: PASSWORD });
      },
      upload(title, text, level = 'internal') {
        const form = new FormData();
        form.set('file', new Blob([text]), 'file.md');
        form.set('title', title);
        form.set('access_level', level);
        return api('/v1/documents?wait=true', form);
      },
    };
  }

  async function stop() {
    child.kill('SIGKILL');
    await exited;
    await rm(folder, { recursive: true, force: true });
  }
  return { url, rootKey, root, client, tenant, stop };
}
