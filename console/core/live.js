// The tenant's events, over one stream for the whole page.
import { send, serverEvents } from './api.js';
import { debounced } from './dom.js';

const changes = new EventTarget();

/** @param {string} type */
export const announce = (type) => changes.dispatchEvent(new Event(type));

/** Calls `reload` after any of these events, and whenever the stream opens, since some may have been missed.
 * @param {string[]} types @param {() => void} reload @param {AbortSignal} signal */
export function whenChanged(types, reload, signal) {
  const soon = debounced(() => signal.aborted || reload(), 100);
  for (const type of [...types, 'open']) changes.addEventListener(type, soon, { signal });
}

/** @param {AbortSignal} signal */
export async function followEvents(signal) {
  let pause = 1000;
  while (!signal.aborted) {
    try {
      const response = await send('GET', '/v1/events/stream', { signal });
      pause = 1000;
      announce('open');
      for await (const data of serverEvents(response)) announce(JSON.parse(data).type);
    } catch {
      pause = Math.min(pause * 2, 30_000);
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}
