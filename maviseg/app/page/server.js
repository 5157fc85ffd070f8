// Talking to the server, and sending it again whatever it has dropped.

export class Offline extends Error {}

// The server has dropped a file, and after a reload the page no longer has it either.
export class Lost extends Error {
  constructor(key) {
    super();
    this.key = key;
  }
}

class Dropped extends Error {}

const GATEWAY_ERRORS = [502, 503, 504];
const MOST_TRIES = 10;
const BACKOFF_MS = 100;
const NO_ROOM = "The server has no room for this photograph and its examples. Close other tabs, or forget some examples.";

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// By key: {kind, name, id, file}. The id is the server's, once it has been sent the file.
export const sources = new Map();

// Addresses are relative, so that a proxy may put the page under any path.
export async function ask(route, body, as = "json") {
  const options = body === undefined ? {} : { method: "POST", body, headers: { "X-Maviseg": "1" } };
  let response, content;
  try {
    response = await fetch(`api/${route}`, options);
    content = await (response.ok ? response[as]() : response.text());
  } catch {
    throw new Offline();
  }
  if (response.ok) return content;
  if (GATEWAY_ERRORS.includes(response.status)) throw new Offline();
  if (!response.headers.get("Content-Type")?.includes("json")) {
    throw new Error(`The server answered ${response.status} ${response.statusText}.`);
  }
  const { dropped, error } = JSON.parse(content);
  throw dropped ? new Dropped(dropped) : new Error(error);
}

export async function send(key) {
  const source = sources.get(key);
  if (!source.file) throw new Lost(key);
  // Read first, or a file that has been moved would look like a lost connection.
  const content = await source.file.arrayBuffer().catch(() => Promise.reject(new Lost(key)));
  const answer = await ask(`${source.kind}?name=${encodeURIComponent(source.name)}`, content);
  source.id = answer.id;
  return answer;
}

// `request` is made with the ids of the sources that have these keys.
export async function withSources(keys, request) {
  for (const key of keys) if (!sources.get(key).id) await send(key);
  const dropped = new Map();
  for (;;) {
    try {
      return await request((key) => sources.get(key).id);
    } catch (error) {
      if (!(error instanceof Dropped)) throw error;
      const before = dropped.get(error.message) ?? 0;
      if (before === MOST_TRIES) throw new Error(NO_ROOM);
      dropped.set(error.message, before + 1);
      // Tabs that keep pushing out each other's files must fall out of step.
      await pause(Math.random() * BACKOFF_MS * before ** 2);
      await send(keys.find((key) => sources.get(key).id === error.message));
    }
  }
}
