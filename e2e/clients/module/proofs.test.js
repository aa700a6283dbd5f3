// Proofs over the very rows that the Rust tests pin, in trees and checkpoints made without the module under test.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { checkAccountProof, checkCheckpoint, checkRows, encodeAddress } from "../../../static/fastset.js";
import { checkFieldProof, checkTokenProof, fieldProofPath } from "../../../static/fields.js";
import { alice, bob, hash, network, stranger, tree, validators } from "./cases.js";
import { absent, reads } from "./fields.js";

const TIME = "1766190000000";
const NO_ID = "0".repeat(64);
const invalid = { name: "FastSetError", code: "invalid_proof" };

function snapshot(name) {
  const path = `../../../node/setl/tests/all/snapshots/all__known_rows__${name}.snap`;
  return readFileSync(new URL(path, import.meta.url), "utf8");
}

const rowLeaf = (key, value) => `${key} ${hash("sha256", Buffer.from(value, "hex")).toString("hex")}`;
const user = (byte) => encodeAddress("user", new Uint8Array(32).fill(byte));

function signed(unsigned, signers = validators.slice(0, 3), how = "sign") {
  const { epoch, time, height, rows, root } = unsigned;
  const text = `fastset/1 checkpoint ${epoch} ${time} ${height} ${rows} ${root}`;
  return { ...unsigned, signatures: signers.map((each) => ({ validator: each.address, signature: each[how](text) })) };
}

/** A checkpoint over these leaves, and a way to get each one's path. */
function stateOf(leaves) {
  const hashes = leaves.map((leaf) => hash("sha256", Buffer.of(0), Buffer.from(leaf)));
  const root = tree(hashes, 0).root.toString("hex");
  const checkpoint = signed({ epoch: network.id, time: TIME, height: "2", rows: leaves.length, root });
  const leaf = (index) => leaves[index] && { leaf: leaves[index], index, path: tree(hashes, index).path };
  return { checkpoint, leaf };
}

const expand = (value) => value.replace(/\((..)\*(\d+)\)/g, (_, byte, count) => byte.repeat(count));
const lines = [...snapshot("rows").matchAll(/^([0-9a-f]+) (\S+)$/gm)];
const rows = lines.map(([, key, value]) => ({ key, value: expand(value) }));
const named = [...snapshot("rows").matchAll(/^(\w+) = (fs1\w+)$/gm)].map(([, name, address]) => [name, address]);
const accounts = { ...Object.fromEntries(named), absent };
const state = stateOf([`${user(1)} 5 0 ${NO_ID}`, ...rows.map(({ key, value }) => rowLeaf(key, value))]);

/** Row n is leaf n + 1, as one account comes first. */
function proveRow(key) {
  const before = rows.filter((row) => row.key < key).length;
  if (rows[before]?.key === key) return { key, proof: { ...state.leaf(before + 1), value: rows[before].value } };
  return { key, proof: { ...state.leaf(before), next: state.leaf(before + 1) } };
}

/** The proof that a gateway gives: of the rows that the Rust reader asks for. */
function proofOf({ label }) {
  const names = snapshot("reads").match(`read ${label} = \\[(.*)\\]`)[1].split(" ").filter(Boolean);
  const keys = names.map((name) => (name.startsWith("#") ? rows[name.slice(1)].key : name));
  return { checkpoint: state.checkpoint, rows: keys.map(proveRow) };
}

const check = (proof, { account, field, keys }) => checkFieldProof(proof, network, accounts[account], field, keys);
const readOf = (account, field, ...keys) =>
  reads.find((read) => JSON.stringify([read.account, read.field, read.keys]) === JSON.stringify([account, field, keys]));
const ofAlice = readOf("contract", "balance", { address: alice.address });
const ofBob = readOf("contract", "balance", { address: bob.address });

test("every read gives what the Rust reader gives, and none does without any of its rows", async () => {
  assert.ok(reads.length > 60);
  for (const read of reads) {
    const proof = proofOf(read);
    const about = JSON.stringify([read.account, read.field, read.keys]);
    if (read.holds.kind === "type_error") await assert.rejects(check(proof, read), { code: "type_error" }, about);
    else assert.deepEqual(await check(proof, read), { ...read.holds, time: TIME }, about);
    for (const place of proof.rows.keys()) {
      await assert.rejects(check({ ...proof, rows: proof.rows.toSpliced(place, 1) }, read), invalid, about);
    }
  }
});

test("a token's balance is its entry, or zero, and nothing else passes for one", async () => {
  const amount = async (read) =>
    (await checkTokenProof(proofOf(read), network, accounts[read.account], read.keys[0].address)).amount;
  assert.equal(await amount(ofAlice), String(2n ** 128n));
  assert.equal(await amount(ofBob), "0");
  assert.equal(await amount(readOf("absent", "balance", { address: alice.address })), "0");
  await assert.rejects(amount(readOf("in_place", "balance", { address: alice.address })), { code: "type_error" });
});

test("no lie about a field is believed", async () => {
  const good = proofOf(ofAlice);
  const [, template, entry] = good.rows;
  const withRow = (place, change) => {
    const row = good.rows[place];
    return { ...good, rows: good.rows.with(place, { ...row, proof: { ...row.proof, ...change } }) };
  };
  const amount = `${entry.proof.value.slice(0, -2)}02`;
  const source = template.proof.value.replace(Buffer.from("count").toString("hex"), Buffer.from("tally").toString("hex"));
  const lies = {
    "another amount": withRow(2, { value: amount }),
    "another amount, with its leaf": withRow(2, { value: amount, leaf: rowLeaf(entry.key, amount) }),
    "no value": withRow(2, { value: undefined }),
    "another template": withRow(1, { value: source, leaf: rowLeaf(template.key, source) }),
    "the entry's neighbours": withRow(2, { ...state.leaf(entry.proof.index - 1), next: state.leaf(entry.proof.index + 1) }),
    "another holder": proofOf(ofBob),
    "another holder's absence, under this key": withRow(2, proofOf(ofBob).rows[2].proof),
    "another field": proofOf(readOf("contract", "count")),
    "another contract": proofOf(readOf("in_place", "balance", { address: alice.address })),
    "an account that was not created": proofOf(readOf("absent", "balance", { address: alice.address })),
  };
  for (const [name, proof] of Object.entries(lies)) await assert.rejects(check(proof, ofAlice), invalid, name);
  const unsigned = { ...good, checkpoint: signed(good.checkpoint, [stranger]) };
  await assert.rejects(check(unsigned, ofAlice), { code: "no_quorum" });
  const malformed = [null, { ...good, rows: Array(21).fill(entry) }, { ...good, rows: [null] }, withRow(2, { value: "0" })];
  for (const proof of malformed) await assert.rejects(check(proof, ofAlice), { code: "malformed" });
});

test("a checkpoint needs a quorum of distinct members on exactly its text", async () => {
  const good = state.checkpoint;
  const [first, second, third, fourth] = validators;
  assert.deepEqual(await checkCheckpoint(good, network), { signers: [first, second, third].map((each) => each.address) });
  const refused = {
    no_quorum: [
      signed(good, [first, second]),
      signed(good, [first, second, second]),
      signed(good, [first, second, stranger]),
      signed(good, validators, "signWithSmallR"),
      ...[{ time: "1" }, { height: "3" }, { rows: 1 }, { root: NO_ID }].map((change) => ({ ...good, ...change })),
    ],
    wrong_network: [signed({ ...good, epoch: NO_ID })],
    malformed: [signed(good, [first, second, third, fourth, first]), { ...good, rows: String(good.rows) }, null],
  };
  for (const [code, checkpoints] of Object.entries(refused)) {
    for (const checkpoint of checkpoints) await assert.rejects(checkCheckpoint(checkpoint, network), { code });
  }
});

test("true leaves can show the truth about any key and nothing else", async () => {
  // As text, the contract's address comes before the last user's.
  const addresses = [1, 2, 3, 200, 255].map(user).concat(encodeAddress("contract", new Uint8Array(32)));
  const present = [addresses[1], addresses[3], addresses[5]];
  const stored = ["02", "0200"];
  const leaves = [...present.map((address) => `${address} 9 0 ${NO_ID}`), ...stored.map((key) => rowLeaf(key, key))];
  const { checkpoint, leaf } = stateOf(leaves);
  const offers = leaves.flatMap((text, index) =>
    [...leaves.keys(), undefined].map((next) => ({ ...leaf(index), next: leaf(next), value: stored[index - 3] })),
  );
  const hasLeaf = async (key, proof) =>
    key.startsWith("fs1")
      ? (await checkAccountProof({ checkpoint, ...proof }, network, key)).balance === "9"
      : (await checkRows({ checkpoint, rows: [{ key, proof }] }, network)).get(key) !== undefined;
  for (const key of [...addresses, "", "01ff", "02", "0200", "020000"]) {
    const verdicts = await Promise.all(offers.map((proof) => hasLeaf(key, proof).catch((error) => error.code)));
    assert.deepEqual(new Set(verdicts), new Set([[...present, ...stored].includes(key), "invalid_proof"]), key);
  }
});

test("an account's proof gives its leaf, and a forged one is refused", async () => {
  const id = "ab".repeat(32);
  const leaves = [`${user(1)} 5 0 ${NO_ID}`, `${user(2)} ${2n ** 100n} 7 ${id}`, `${user(4)} 1 0 ${NO_ID}`];
  const { checkpoint, leaf } = stateOf(leaves);
  const checked = (proof, byte) => checkAccountProof({ checkpoint, ...proof }, network, user(byte).toUpperCase());
  assert.deepEqual(await checked(leaf(0), 1), { time: TIME, balance: "5", nonce: "0" });
  assert.deepEqual(await checked(leaf(1), 2), { time: TIME, balance: String(2n ** 100n), nonce: "7", lastId: id });
  assert.deepEqual(await checked(leaf(2), 5), { time: TIME, balance: "0", nonce: "0" });
  const good = leaf(1);
  const forged = [
    { ...good, leaf: `${user(2)} 6 7 ${id}` },
    { ...good, index: 0 },
    { ...good, index: 2 ** 40 + 1 },
    { ...good, path: good.path.slice(1) },
    { ...good, path: [...good.path, id] },
    { ...leaf(0), next: { ...leaf(2), index: 1 } },
    { ...leaf(0), next: { ...good, leaf: `${user(3)} 1 0 ${id}` } },
  ];
  for (const proof of forged) await assert.rejects(checked(proof, 2), invalid);
  for (const change of [{ index: "1" }, { index: -1 }, { leaf: `${good.leaf}\n` }, { path: null }]) {
    await assert.rejects(checked({ ...good, ...change }, 2), { code: "malformed" });
  }
});

test("keys go into a path as literals, and a malformed one is refused", () => {
  const path = fieldProofPath(absent, "a/b", [{ string: '"], x' }, { set: [{ int: "2" }, { int: "-1" }] }]);
  const { pathname, searchParams } = new URL(path, "http://127.0.0.1");
  assert.equal(pathname, `/v1/accounts/${absent}/fields/a%2Fb/proof`);
  assert.equal(searchParams.get("keys"), '["\\"], x", {-1, 2}]');
  const endless = { list: [] };
  endless.list.push(endless);
  const bad = ["a", null, {}, { int: 1 }, { int: "1]" }, { bytes: "0x1" }, { string: "\ud800" }];
  bad.push({ int: "1", bool: true }, endless);
  for (const key of bad) assert.throws(() => fieldProofPath(absent, "m", [key]), { code: "malformed" });
});
