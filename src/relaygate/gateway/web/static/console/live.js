// The one stream of a page. It carries only the points that something on the page watches.

import { login, parseJson, send } from "../open/api.js";

const SILENCE_MS = 6000;
const RETRY_MS = 1500;

/**
 * Sends "summary" every second, "reload" when the site has changed, "connection" when `problem`
 * has, and "interruption" when values stop coming.
 */
export const live = Object.assign(new EventTarget(), { summary: null, problem: null });

const watchers = new Set();
let connection = null;
let nextAttempt = null;
let summaryAt = 0;

/** The site's clock, in milliseconds since 1970. */
export function siteNow() {
  return live.summary.time_ms + performance.now() - summaryAt;
}

/** Calls `changed(name, reading)` until `signal` is aborted. */
export function watch(names, changed, signal) {
  if (signal.aborted) return;
  const watcher = { names: new Set(names), changed };
  watchers.add(watcher);
  signal.addEventListener("abort", () => {
    watchers.delete(watcher);
    connectSoon();
  });
  connectSoon();
}

export function connectSoon(delayMs = 20) {
  clearTimeout(nextAttempt);
  nextAttempt = setTimeout(connect, delayMs);
}

export function setSummary(summary) {
  const isReloaded = live.summary && live.summary.revision !== summary.revision;
  if (summary.time_ms !== live.summary?.time_ms) summaryAt = performance.now();
  live.summary = summary;
  live.dispatchEvent(new Event("summary"));
  if (isReloaded) live.dispatchEvent(new Event("reload"));
}

function setProblem(problem) {
  if (live.problem === problem) return;
  live.problem = problem;
  live.dispatchEvent(new Event("connection"));
}

function take(message) {
  const [, event, text] = /^event: (.*)\ndata: (.*)$/s.exec(message);
  const data = parseJson(text);
  if (event === "summary") {
    login.role = data.role;
    return setSummary(data);
  }
  for (const [name, reading] of Object.entries(data)) {
    for (const watcher of watchers) {
      if (reading && watcher.names.has(name)) watcher.changed(name, reading);
    }
  }
}

async function read(response, heard) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const messages = (rest + chunk.value).split("\n\n");
    rest = messages.pop();
    heard();
    messages.forEach(take);
  }
}

async function connect() {
  connection?.abort();
  connection = null;
  // A browser has six connections to a host, which tabs in the background would use up.
  if (document.hidden) return live.dispatchEvent(new Event("interruption"));
  const own = (connection = new AbortController());
  const point = [...new Set([...watchers].flatMap((watcher) => [...watcher.names]))];
  // A pulled cable gives no error, and the values would look live.
  let silence = setTimeout(() => own.abort(), SILENCE_MS);
  let problem = "the gateway does not answer";
  try {
    const response = await send("POST", "api/stream", { point, allow_unknown: true }, own.signal);
    await read(response, () => {
      clearTimeout(silence);
      silence = setTimeout(() => own.abort(), SILENCE_MS);
      setProblem(null);
    });
  } catch (error) {
    if (error.status) problem = error.message;
  }
  clearTimeout(silence);
  if (connection !== own) return;
  live.dispatchEvent(new Event("interruption"));
  setProblem(problem);
  connectSoon(RETRY_MS);
}

document.addEventListener("visibilitychange", () => connectSoon());
