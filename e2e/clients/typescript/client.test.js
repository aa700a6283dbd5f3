// A dapp on the generated types. tsc checks this file, so a wrong or vague type in the document fails too.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import createClient from "openapi-fetch";

import { checkAccountProof, checkCertificate, keyFromSeed, newSeed, signMessage, signVerification } from "../../../static/fastset.js";
import { checkFieldProof } from "../../../static/fields.js";

/** @import { Key } from "../../../static/fastset.js" */
/** @import { components, paths } from "./generated/api.js" */

/** @type {import("openapi-fetch").Client<paths>} */
const api = createClient({ baseUrl: process.env.FASTSET_GATEWAY });
/** A `number` would round it. */
const LARGE = 2n ** 53n + 1n;
const query = { wait: 60 };

/** @type {<T>(answer: { data?: T, error?: components["schemas"]["Problem"] }) => T} */
const data = (answer) => answer.data ?? assert.fail(JSON.stringify(answer.error));

async function user() {
  const key = await keyFromSeed(newSeed());
  data(await api.POST("/v1/faucet", { params: { query }, body: { address: key.address, amount: String(3n * LARGE) } }));
  return key;
}

/** @type {(key: Key, claims: string, bindings?: Record<string, components["schemas"]["Binding"]>) => Promise<components["schemas"]["Receipt"]>} */
async function send(key, claims, bindings) {
  const { message } = data(await api.POST("/v1/simulations", { body: { account: key.address, claims, bindings } }));
  return data(await api.POST("/v1/messages", { params: { query }, body: await signMessage(message, key) }));
}

/** @param {Key} key */
async function balance({ address }) {
  return BigInt(data(await api.GET("/v1/accounts/{address}", { params: { path: { address } } })).balance);
}

test("pays an amount above 2^53, and checks the certificate", async () => {
  const [alice, bob] = [await user(), await user()];
  const receipt = await send(alice, "transfer(to, n)", { to: { address: bob.address }, n: { int: String(LARGE) } });
  assert.ok(receipt.certificate);
  assert.equal((await checkCertificate(receipt.certificate, data(await api.GET("/v1/network")))).id, receipt.id);
  assert.equal(receipt.effects?.find((effect) => effect.kind === "transfer")?.amount, String(LARGE));
  assert.deepEqual([await balance(alice), await balance(bob)], [2n * LARGE, 4n * LARGE]);
});

test("deploys a contract, calls it and reads it", async () => {
  const alice = await user();
  const { created: [address] = [] } = await send(alice, "contract(total : Int; raise(n : Int) { total += n; })");
  await send(alice, "counter.raise(n)", { counter: { address }, n: { int: String(LARGE) } });
  const contract = data(await api.GET("/v1/contracts/{address}", { params: { path: { address } } }));
  assert.deepEqual([contract.owner, contract.blocks[0].name], [alice.address, "raise"]);
  assert.equal(data(await api.POST("/v1/queries", { body: { expression: `${address}.total` } })).value, String(LARGE));
});

test("proves a balance and a field", { timeout: 60_000 }, async ({ signal }) => {
  const alice = await user();
  const network = data(await api.GET("/v1/network"));
  const { id, created: [address] = [] } = await send(alice, "contract(total : Int; constructor { total := 3; })");
  const prove = () => api.GET("/v1/accounts/{address}/proof", { params: { path: { address: alice.address } } });
  while (!(await prove()).data?.leaf.endsWith(id)) await sleep(100, undefined, { signal });
  assert.equal((await checkAccountProof(data(await prove()), network, alice.address)).balance, String(3n * LARGE));
  const params = { path: { address, name: "total" } };
  const proof = data(await api.GET("/v1/accounts/{address}/fields/{name}/proof", { params }));
  const expected = { kind: "value", value: { int: "3" }, time: proof.checkpoint.time };
  assert.deepEqual(await checkFieldProof(proof, network, address, "total"), expected);
});

test("co-signs what awaits a verifier", async () => {
  const [alice, bob] = [await user(), await user()];
  const held = await send(alice, `verify(${bob.address}, 1); transfer(${bob.address}, ${LARGE})`);
  assert.equal(held.status, "awaiting_verifiers");
  const [{ id, message }] = data(await api.GET("/v1/awaiting", { params: { query: { verifier: bob.address } } })).items;
  assert.ok(message);
  const request = { params: { path: { id }, query }, body: await signVerification(message, bob) };
  assert.equal(data(await api.POST("/v1/messages/{id}/verifications", request)).status, "settled");
  assert.equal(await balance(bob), 4n * LARGE);
});

test("pages through a history", async () => {
  const [alice, sent, listed] = [await user(), /** @type {string[]} */ ([]), /** @type {string[]} */ ([])];
  for (const number of [1, 2, 3, 4]) sent.unshift((await send(alice, `claim(${number})`)).id);
  /** @type {string | undefined} */
  let cursor;
  do {
    const params = { path: { address: alice.address }, query: { limit: 2, cursor } };
    const page = data(await api.GET("/v1/accounts/{address}/messages", { params }));
    assert.ok(page.items.length <= 2);
    listed.push(...page.items.map((receipt) => receipt.id));
    cursor = page.next;
  } while (cursor);
  assert.deepEqual(listed.slice(0, -1), sent);
});

test("decodes an error", async () => {
  const { address: account } = await user();
  const { error } = await api.POST("/v1/simulations", { body: { account, claims: `\ntransfer(${account}, ${4n * LARGE})` } });
  assert.deepEqual([error?.status, error?.code, error?.line], [422, "insufficient_funds", 2]);
});
