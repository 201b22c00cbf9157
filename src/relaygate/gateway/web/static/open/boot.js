// Logs in, and only then fetches the console.

import { call, get, login } from "./api.js";
import { askForLogin } from "./login.js";

/** A login link has its token after the #, which no server or proxy gets to see. */
function takeLinkToken() {
  const token = /^#token=(.+)/.exec(location.hash)?.[1];
  if (token) history.replaceState(null, "", location.pathname);
  return token;
}

async function logIn() {
  const token = takeLinkToken();
  let state = { has_users: true };
  try {
    state = await get("api/login");
    if (token) return await call("POST", "api/login", { token });
  } catch (error) {
    return askForLogin(state.has_users, error);
  }
  return state.login ?? askForLogin(state.has_users);
}

addEventListener("hashchange", () => location.hash.startsWith("#token=") && location.reload());
Object.assign(login, await logIn());
await (await import("../console/shell.js")).start();
