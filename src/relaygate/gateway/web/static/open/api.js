// Calls the gateway. Paths are relative, so that the console also works under a proxy's prefix.

export const login = { name: "", role: "", csrf_token: "" };

export class ApiError extends Error {
  constructor(status, reply) {
    super(reply.error ?? `the answer was HTTP ${status}`);
    this.status = status;
    this.fix = reply.fix;
    this.problems = reply.problems ?? [];
  }
}

/** Whole numbers that a double would round are kept exact. */
export function parseJson(text) {
  return JSON.parse(text, (_, value, context) => {
    const isHuge = Number.isInteger(value) && !Number.isSafeInteger(value);
    return isHuge && /^-?\d+$/.test(context?.source) ? BigInt(context.source) : value;
  });
}

export async function send(method, path, body, signal) {
  const headers = { "Content-Type": "application/json", "X-CSRF-Token": login.csrf_token };
  let response;
  try {
    response = await fetch(path, { method, headers, signal, body: body && JSON.stringify(body) });
  } catch {
    throw new ApiError(0, { error: "the gateway does not answer" });
  }
  if (response.ok) return response;
  if (response.status === 401 && login.name) location.reload();
  throw new ApiError(response.status, await response.json().catch(() => ({})));
}

export async function call(method, path, body) {
  const text = await (await send(method, path, body)).text();
  return text ? parseJson(text) : null;
}

/** A list gives its key once for each item. Empty values are left out. */
export function withQuery(path, query = {}) {
  const pairs = Object.entries(query)
    .flatMap(([key, value]) => [value].flat().map((item) => [key, item]))
    .filter(([, value]) => value != null && value !== "" && value !== false);
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

export function get(path, query) {
  return call("GET", withQuery(path, query));
}
