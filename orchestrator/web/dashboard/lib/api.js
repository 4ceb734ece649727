// Requests to the public API, and the session that they are made with.

import { parseExactly } from "./json.js";
import { signal } from "./signal.js";

const KEY = "orch.session";
export const session = signal(localStorage.getItem(KEY));
export const signInProblem = signal("");

export class Unreachable extends Error {}

export async function request(method, path, body, bearer = session.value) {
  let response;
  let answer;
  try {
    response = await fetch(`api/v1/${path}`, {
      method,
      headers: { Authorization: `Bearer ${bearer}`, "Content-Type": "application/json" },
      body: body === undefined ? undefined : JSON.stringify(body),
      signal: method === "GET" ? AbortSignal.timeout(30_000) : undefined,
    });
    answer = parseExactly(await response.text());
  } catch {
    throw new Unreachable("The server cannot be reached. Check that `orch serve` is running.");
  }
  if (response.status === 401 && bearer && bearer === session.value) {
    signOut("Your session has ended. Sign in again.");
  }
  if (response.ok) return answer;
  const error = new Error(answer.error?.message ?? `HTTP ${response.status}`);
  const details = answer.error?.details;
  throw Object.assign(error, { details, problems: details?.problems });
}

export const post = (path, body) => request("POST", path, body);

/** A tag for paths, so that a name stays one part of the path whatever it holds. */
export const at = (parts, ...names) => String.raw(parts, ...names.map(encodeURIComponent));

export function queryOf(values) {
  const given = Object.entries(values).filter(([, value]) => (value ?? "") !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export async function signIn(secret, refusal) {
  try {
    if (!/^[!-~]+$/.test(secret)) throw new Error(refusal);
    const opened = await request("POST", "sessions", undefined, secret);
    localStorage.setItem(KEY, opened.session);
    signInProblem.set("");
    session.set(opened.session);
  } catch (error) {
    signInProblem.set(error instanceof Unreachable ? error.message : refusal);
  }
}

function signOut(why = "") {
  localStorage.removeItem(KEY);
  signInProblem.set(why);
  session.set(null);
}

/** Revoke the session at the server, and forget it here even if the server cannot be reached. */
export async function endSession() {
  const bearer = session.value;
  signOut();
  await request("DELETE", "sessions/current", undefined, bearer).catch(() =>
    signInProblem.set("The session may still be open. End it with `orch token revoke`."),
  );
}

/** Sign in with the secret in a link, and take that out of the address bar. */
export async function takeLink() {
  const secret = /^#(?:ticket|token)=(.+)/.exec(location.hash)?.[1];
  if (!secret) return;
  history.replaceState(null, "", "#/");
  await signIn(secret, "That link is used up or too old. Run `orch dashboard` for a new one.");
}
