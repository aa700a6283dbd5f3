/**
 * Requests to the gateway that served the page, and what to show when they fail.
 * @module
 */

import { diagnostic, element, note } from "./dom.js";

/**
 * @typedef {{ signers: string[], quorum: number, signed: number }} Requirement
 * @typedef {object} Receipt
 * @property {string} id
 * @property {string} status
 * @property {import("./fastset.js").Message} [message]
 * @property {string[]} [created]
 * @property {string[]} [verifiers]
 * @property {Requirement[]} [missing]
 */

const TIMEOUT_MS = 30_000;

/** A refusal, as the API words it. */
export class Problem extends Error {
  /** @param {{ code: string, detail: string, hint?: string, line?: number, column?: number }} body */
  constructor({ code, detail, hint, line, column }) {
    super(detail);
    this.code = code;
    this.hint = hint;
    this.line = line;
    this.column = column;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} options
 */
async function request(path, options) {
  try {
    return await fetch(path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  } catch {
    throw new Problem({ code: "no_answer", detail: "The gateway did not answer. Check that it is running." });
  }
}

/**
 * Calls the REST API: a POST if there is a body.
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function api(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await request(path, body ? post : {});
  if (response.ok) return response.json();
  const unreadable = { code: "no_answer", detail: `The gateway answered with status ${response.status}.` };
  throw new Problem(await response.json().catch(() => unreadable));
}

/**
 * One of the explorer's pages, as the server renders it now.
 * @param {string} url
 */
export async function page(url) {
  const response = await request(url, { cache: "no-store" });
  // A page for what has not arrived yet is live too. It is a 404, or a 410 where history is pruned.
  const isPage = response.ok || [404, 410].includes(response.status);
  if (!isPage) throw new Error(`The gateway answered with status ${response.status}.`);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

/**
 * @param {unknown} error
 * @param {boolean} withPlace Whether the reader can see the text that a line number points into.
 */
export function failure(error, withPlace = false) {
  if (!(error instanceof Problem)) return note("bad", "That did not work", error instanceof Error ? error.message : "");
  if (error.code === "pruned") {
    const advice = "This gateway lacks the history that would tell. It may have settled, so do not send it again.";
    return note("waiting", "The outcome is not known", advice);
  }
  const words = error.code.replaceAll("_", " ");
  const place = withPlace && error.line ? ` at line ${error.line}, column ${error.column}` : "";
  const hints = error.hint && !error.message.includes(error.hint) ? [error.hint] : [];
  const advice = hints.map((hint) => element("p", { class: "muted" }, ...diagnostic(hint)));
  return note("bad", words.charAt(0).toUpperCase() + words.slice(1) + place, ...diagnostic(error.message), ...advice);
}

/**
 * Does a button's work, once at a time, and shows the outcome or the failure.
 * @param {HTMLButtonElement} button
 * @param {Element} outcome
 * @param {() => Promise<Node>} work
 */
export async function perform(button, outcome, work) {
  if (button.ariaBusy === "true") return;
  // Disabling the button would take the keyboard's focus away.
  button.ariaBusy = "true";
  outcome.replaceChildren();
  outcome.replaceChildren(await work().catch(failure));
  button.ariaBusy = null;
}
