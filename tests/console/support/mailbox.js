// An SMTP server on loopback that takes every message.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';

export async function startMailbox() {
  const server = createServer((socket) => {
    let message = null;
    socket.write('220 ready\r\n');
    createInterface({ input: socket, crlfDelay: Infinity })
      .on('error', () => socket.destroy())
      .on('line', (line) => {
        if (message && line !== '.') return void message.push(line);
        if (message) server.emit('mail', message.join('\n'));
        message = line === 'DATA' ? [] : null;
        socket.write(message ? '354 go on\r\n' : '250 ok\r\n');
      });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    stop: () => server.close(),
    /** What follows `/#/` in the link of the message that `action` causes. */
    async linkAfter(action) {
      const [[message]] = await Promise.all([once(server, 'mail', { signal: AbortSignal.timeout(60_000) }), action()]);
      return /\/#\/(\S+)/.exec(message.replaceAll('=\n', ''))[1];
    },
  };
}
