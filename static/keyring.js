/**
 * Throwaway keys for a development network. They are kept in this browser's storage, apart for each network.
 * @module
 */

import { keyFromSeed, messageId, newSeed, signMessage, signVerification } from "./fastset.js";
import { api } from "./gateway.js";

/**
 * @typedef {import("./fastset.js").Key & { name: string }} NamedKey
 * @typedef {import("./gateway.js").Receipt} Receipt
 * @typedef {{ format: number, seeds: Record<string, string> }} Saved
 */

const FORMAT = 1;
const FIRST_NAMES = ["alice", "bob", "carol"];
const MORE_NAMES = ["dave", "erin", "frank", "grace", "heidi"];
/** The next step needs the message settled. This is a little less than a request's time-out. */
const WAIT = "wait=25";
export const FAUCET_AMOUNT = "1000000";

/** @type {string | undefined} */
let storageName;

async function slot() {
  if (!storageName) {
    const network = await api("/v1/network");
    if (!network.development) throw new Error("Signing in the browser is offered on development networks only.");
    storageName = `fastset.keys.${network.id}`;
  }
  return storageName;
}

/**
 * Read afresh each time, as another tab may have added a key.
 * @param {string} name
 * @returns {Saved}
 */
function load(name) {
  const saved = JSON.parse(localStorage.getItem(name) ?? "null") ?? { format: FORMAT, seeds: {} };
  if (saved.format !== FORMAT) throw new Error("The keys in this browser were saved by a newer explorer.");
  return saved;
}

const announce = () => document.dispatchEvent(new Event("wallet"));

/** @returns {Promise<NamedKey[]>} */
export async function keys() {
  const { seeds } = load(await slot());
  return Promise.all(Object.entries(seeds).map(async ([name, seed]) => ({ name, ...(await keyFromSeed(seed)) })));
}

/** @param {NamedKey} key */
export async function fund({ address }) {
  await api(`/v1/faucet?${WAIT}`, { address, amount: FAUCET_AMOUNT });
  announce();
}

/**
 * Makes and funds those of the named keys that do not exist yet.
 * @param {string[]} names
 * @returns {Promise<NamedKey[]>} Every key.
 */
export async function ensureKeys(names = FIRST_NAMES) {
  const place = await slot();
  const saved = load(place);
  const added = names.filter((name) => !Object.hasOwn(saved.seeds, name));
  for (const name of added) saved.seeds[name] = newSeed();
  // Saved before they are funded, so that no money goes to a key that is then lost.
  localStorage.setItem(place, JSON.stringify(saved));
  const held = await keys();
  await Promise.all(held.filter((key) => added.includes(key.name)).map(fund));
  return held;
}

/** The names to offer in a choice of keys, made yet or not. */
export async function names() {
  return [...new Set([...FIRST_NAMES, ...Object.keys(load(await slot()).seeds)])];
}

export async function addKey() {
  const taken = (await ensureKeys()).map((key) => key.name);
  await ensureKeys([MORE_NAMES.find((name) => !taken.includes(name)) ?? `key${taken.length + 1}`]);
}

export async function forgetKeys() {
  localStorage.removeItem(await slot());
  announce();
}

/** @param {string} name */
export async function keyNamed(name) {
  const key = (await ensureKeys([...FIRST_NAMES, name])).find((held) => held.name === name);
  if (!key) throw new Error(`This browser has no key named ${name}.`);
  return key;
}

/**
 * Simulates, signs and sends. In the claims, a key's name stands for its address.
 * @param {NamedKey} key
 * @param {string} claims
 * @param {string} lane A parallel instance, where the key does not act for itself.
 * @returns {Promise<Receipt>}
 */
export async function send(key, claims, lane = key.address) {
  const bindings = Object.fromEntries((await keys()).map(({ name, address }) => [name, { address }]));
  const { message } = await api("/v1/simulations", { account: lane, claims, bindings });
  const receipt = await api(`/v1/messages?${WAIT}`, await signMessage(message, key));
  announce();
  return receipt;
}

/**
 * The keys in this browser whose signatures the message still wants.
 * @param {string} id
 */
export async function wantedKeys(id) {
  /** @type {Receipt} */
  const { missing = [], verifiers = [], message } = await api(`/v1/messages/${id}`);
  const wanted = missing.flatMap(({ signers }) => signers);
  const hasSigned = (/** @type {string} */ address) => verifiers.includes(address) || address === message?.account;
  return (await keys()).filter(({ address }) => wanted.includes(address) && !hasSigned(address));
}

/**
 * @param {NamedKey} key
 * @param {string} id
 * @returns {Promise<Receipt>}
 */
export async function cosign(key, id) {
  const { message } = await api(`/v1/messages/${id}`);
  if ((await messageId(message)) !== id) throw new Error("The gateway gave another message than the one shown.");
  const receipt = await api(`/v1/messages/${id}/verifications?${WAIT}`, await signVerification(message, key));
  announce();
  return receipt;
}
