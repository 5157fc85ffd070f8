// Talking to the server, and sending it again whatever it has dropped.

export class Offline extends Error {}

// The server has dropped a file, and after a reload the page no longer has it either.
export class Lost extends Error {
  constructor(key) {
    super();
    this.key = key;
  }
}

// Another tab or program has changed the mask.
export class Conflict extends Error {}

class Dropped extends Error {}

const GATEWAY_ERRORS = [502, 503, 504];
const MOST_TRIES = 10;
const BACKOFF_MS = 100;
const NO_ROOM = "The server has no room for this photograph and its examples. Close other tabs, or some done photographs.";

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// Photographs by their keys: {name, id, file}. The id is the server's, once it has been sent the file.
export const sources = new Map();

// Relative, so that a proxy may put the page under any path.
export function addressOf(route, query = {}) {
  const token = new URLSearchParams(location.search).get("token");
  const search = String(new URLSearchParams({ ...query, ...(token && { token }) }));
  return `api/${route}${search && "?"}${search}`;
}

// `read` takes the response's content. Anything but text and bytes is sent as JSON.
export async function ask(route, body, { read = (response) => response.json(), query } = {}) {
  const sent = typeof body === "string" || body instanceof ArrayBuffer ? body : JSON.stringify(body);
  const options = body === undefined ? {} : { method: "POST", body: sent, headers: { "X-Maviseg": "1" } };
  let response, content;
  try {
    response = await fetch(addressOf(route, query), options);
    content = await (response.ok ? read(response) : response.text());
  } catch {
    throw new Offline();
  }
  if (response.ok) return content;
  if (GATEWAY_ERRORS.includes(response.status)) throw new Offline();
  if (response.status === 401) throw new Error(content);
  if (!response.headers.get("Content-Type")?.includes("json")) {
    throw new Error(`The server answered ${response.status} ${response.statusText}.`);
  }
  const { dropped, error } = JSON.parse(content);
  if (dropped) throw new Dropped(dropped);
  throw response.status === 409 ? new Conflict(error) : new Error(error);
}

export const AS_FILE = { read: (response) => response.blob() };

async function send(key) {
  const source = sources.get(key);
  if (!source.file) throw new Lost(key);
  // Read first, or a file that has been moved would look like a lost connection.
  const content = await source.file.arrayBuffer().catch(() => Promise.reject(new Lost(key)));
  source.id = (await ask("photographs", content, { query: { name: source.name } })).id;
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
