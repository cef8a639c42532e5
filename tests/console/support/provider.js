// A stand-in for OpenAI on loopback, which streams whatever a test has scripted.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

export async function startProvider() {
  /** The next answers. Each is a list of steps: text, `{tool, args}`, or a promise that holds the stream. */
  const script = [];
  const requests = [];

  const server = createServer(async (request, response) => {
    if (request.method === 'GET') {
      response.setHeader('content-type', 'application/json');
      return response.end(JSON.stringify({ data: [{ id: 'gpt-4o-mini' }, { id: 'gpt-4o' }] }));
    }
    const body = await json(request);
    requests.push(body);
    const steps = script.shift() ?? ['Hello.'];
    const send = (chunk) =>
      response.write(
        `data: ${JSON.stringify({ id: 'chat', object: 'chat.completion.chunk', created: 1, model: body.model, ...chunk })}\n\n`,
      );
    const sendDelta = (delta, reason = null) => send({ choices: [{ index: 0, delta, finish_reason: reason }] });
    response.setHeader('content-type', 'text/event-stream');
    for (const step of steps) {
      if (step instanceof Promise) await step;
      else if (typeof step === 'string') sendDelta({ content: step });
      else
        sendDelta({
          tool_calls: [
            {
              index: 0,
              id: `call-${requests.length}`,
              type: 'function',
              function: { name: step.tool, arguments: JSON.stringify(step.args) },
            },
          ],
        });
    }
    sendDelta({}, steps.some((step) => step.tool) ? 'tool_calls' : 'stop');
    send({ choices: [], usage: { prompt_tokens: 1000, completion_tokens: 200, total_tokens: 1200 } });
    response.end('data: [DONE]\n\n');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  function stop() {
    server.close();
    server.closeAllConnections();
  }
  return { url: `http://127.0.0.1:${server.address().port}/v1`, script, requests, stop };
}

/** A step that holds an answer until `release` is called, so that a test can look at it half way. */
export function pause() {
  let release;
  const held = new Promise((resolve) => (release = resolve));
  return { held, release };
}
