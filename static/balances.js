/**
 * Checks an account's balance and token balances in the browser, against a checkpoint.
 * @module
 */

import { accountLink, element, find, grouped, note } from "./dom.js";
import { checkAccountProof, FastSetError, networkOf } from "./fastset.js";
import { checkTokenProof, fieldProofPath } from "./fields.js";
import { api, perform } from "./gateway.js";

/** Each takes a request, and a gateway's rate limit has room for about this many at once. */
const MAX_TOKENS = 20;
/** A gateway that wants to hide a payment would show an old checkpoint. */
const OLD_AFTER_MS = 1_800_000;

/** @param {string} timeMs */
function fullTime(timeMs) {
  const date = new Date(Number(timeMs));
  if (Number.isNaN(date.getTime())) return `${timeMs} ms after 1970`;
  return date.toISOString().replace("T", " ").replace(/\.\d+Z$/, " UTC");
}

/** @param {string} amount */
const figure = (amount) => element("strong", {}, amount === "infinity" ? amount : grouped(amount));

/**
 * @param {string} account
 * @param {import("./fastset.js").Network} network
 */
async function provedTokens(account, network) {
  const { items, next } = await api(`/v1/accounts/${account}/holdings?limit=${MAX_TOKENS}`);
  const tokens = [];
  for (const { contract } of items.slice(0, MAX_TOKENS)) {
    const proof = await api(fieldProofPath(contract, "balance", [{ address: account }]));
    tokens.push({ contract, ...(await checkTokenProof(proof, network, contract, account)) });
  }
  return { tokens, isCut: next !== undefined };
}

/** @param {string} account */
async function proved(account) {
  // The network's id is a hash of its genesis, so the validators are vouched for by the id that the reader is shown.
  const network = await networkOf(await api("/v1/genesis"));
  const { time, balance } = await checkAccountProof(await api(`/v1/accounts/${account}/proof`), network, account);
  const { tokens, isCut } = await provedTokens(account, network);

  const lines = tokens.map((token) => {
    // A new checkpoint may come between two requests.
    const when = token.time === time ? "" : `, as of ${fullTime(token.time)}`;
    return element("li", {}, "✓ ", figure(token.amount), " of the token ", accountLink(token.contract), when);
  });
  const isOld = [time, ...tokens.map((token) => token.time)].some((each) => Date.now() - Number(each) > OLD_AFTER_MS);
  const remarks = [
    "A proof speaks of its checkpoint, and not of now: what has settled since is not counted.",
    isOld && "By this browser’s clock it is over 30 minutes old. The gateway may be behind, or hiding newer ones.",
    isCut ? `Only the first ${MAX_TOKENS} tokens were checked.` : "The list of tokens is the gateway’s word.",
  ];
  return note(
    isOld ? "waiting" : "good",
    `Proved as of ${fullTime(time)}${isOld ? ", but the checkpoint is old" : ""}`,
    "Your browser found that a quorum of validators signed a state in which this account held:",
    element("ul", {}, element("li", {}, "✓ ", figure(balance), " in native money"), ...lines),
    element("p", { class: "small" }, remarks.filter(Boolean).join(" ")),
    element("p", { class: "small" }, "Network ", element("code", {}, network.id)),
  );
}

/** @param {unknown} error */
function refusal(error) {
  if (!(error instanceof FastSetError) || error.code === "unsupported") throw error;
  return note("bad", "The proof is not valid", `Reason: ${error.message}.`);
}

/** @param {HTMLButtonElement} button */
export function check(button) {
  const outcome = find("#balances-outcome", HTMLElement);
  return perform(button, outcome, () => proved(button.dataset.account ?? "").catch(refusal));
}
