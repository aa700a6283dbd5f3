// The module checks the proofs of a real network. FASTSET_GATEWAY is a development network that makes checkpoints.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { checkAccountProof, keyFromSeed, networkOf, newSeed, signMessage } from "../../../static/fastset.js";
import { checkFieldProof, fieldProofPath } from "../../../static/fields.js";
import { absent, ACCOUNTS, creation, reads, writing } from "./fields.js";

const { FASTSET_GATEWAY } = process.env;
const timeout = 120_000;

const call = async (path, body) =>
  (await fetch(FASTSET_GATEWAY + path, body && { method: "POST", body: JSON.stringify(body) })).json();

const network = await networkOf(await call("/v1/genesis"));
const owner = await keyFromSeed(newSeed());

async function send(nonce, claims) {
  const message = { network: network.id, account: owner.address, nonce, time: String(Date.now()), claims };
  const receipt = await call("/v1/messages?wait=60", await signMessage(message, owner));
  assert.equal(receipt.status, "settled", receipt.detail);
  return receipt;
}

test("a real network's proof of every kind of place holds", { timeout }, async ({ signal }) => {
  await call("/v1/faucet?wait=60", { address: owner.address, amount: "100" });
  const { created } = await send("0", creation);
  const accounts = { ...Object.fromEntries(ACCOUNTS.map((name, place) => [name, created[place]])), absent };
  const { id } = await send("1", writing(accounts.contract));
  for (let account; account?.lastId !== id; await sleep(100, undefined, { signal })) {
    const proof = await call(`/v1/accounts/${owner.address}/proof`);
    account = proof.checkpoint && (await checkAccountProof(proof, network, owner.address));
  }
  for (const { account, field, keys, holds } of reads) {
    const proof = await call(fieldProofPath(accounts[account], field, keys));
    const about = JSON.stringify([account, field, keys, proof.detail]);
    if (holds.kind === "type_error") {
      assert.equal(proof.status, 422, about);
    } else {
      const checked = await checkFieldProof(proof, network, accounts[account], field, keys);
      assert.deepEqual(checked, { ...holds, time: proof.checkpoint.time }, about);
    }
  }
});

test("the manual's example proves a balance, with the files that the gateway serves", { timeout }, async (context) => {
  const folder = mkdtempSync(join(tmpdir(), "fastset-"));
  context.after(() => rmSync(folder, { recursive: true }));
  for (const name of ["fastset.js", "fields.js", "values.js"]) {
    writeFileSync(join(folder, name), await (await fetch(`${FASTSET_GATEWAY}/static/${name}`)).text());
  }
  const [, example] = readFileSync(new URL("../../../docs/proofs.md", import.meta.url), "utf8").match(/```js\n(.*?)```/s);
  writeFileSync(join(folder, "package.json"), '{"type": "module"}');
  writeFileSync(join(folder, "example.js"), example);
  writeFileSync(join(folder, "genesis.json"), JSON.stringify(await call("/v1/genesis")));
  const command = ["example.js", owner.address, absent];
  const { stdout, stderr } = spawnSync(process.execPath, command, { cwd: folder, encoding: "utf8" });
  assert.match(stdout, /^100 as of 20.*\n0 of the token as of 20/, stderr);
});
