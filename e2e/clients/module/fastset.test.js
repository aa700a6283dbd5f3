import assert from "node:assert/strict";
import { test } from "node:test";

import * as fastset from "../../../static/fastset.js";
import { cases, genesis, id, network, withProof } from "./cases.js";

const [alice, bob, carol] = await Promise.all(["01", "02", "03"].map((byte) => fastset.keyFromSeed(byte.repeat(32))));
const message = {
  network: "0361d50e2f803593f50f51fa70d4994e674ac151176dad006ba0ed5b67f436d9",
  account: alice.address,
  nonce: "0",
  time: "1766190000000",
  claims: `transfer(${bob.address}, 3); claim("café")`,
};

test("addresses, ids and signatures have the values that the Rust tests hold", async () => {
  assert.equal(alice.address, "fs1qz9g3c7awsylr90a2tdj6096t4ev5ecfhuwegysm7d6gsqd5pah4cudc5hu");
  const contract = fastset.encodeAddress("contract", new Uint8Array(32).fill(0xab));
  assert.equal(contract, "fs1qx46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w46kkl3nf0");
  assert.equal(await fastset.messageId(message), "356e7bf0600ceb48240e04c0a40c96f42c9bb6b365375a183eef928a3b79a51f");
  assert.match((await fastset.signMessage(message, alice)).signature, /^71a22d80be29c5a532c3388e23cc24d0/);
  assert.match((await fastset.signVerification(message, carol)).signature, /^b546c6531cf0f6028cc3387656c71fe6/);
});

test("a new key is random and cannot be exported", async () => {
  const [one, other] = await Promise.all([fastset.newSeed(), fastset.newSeed()].map(fastset.keyFromSeed));
  assert.notEqual(one.address, other.address);
  await assert.rejects(crypto.subtle.exportKey("pkcs8", one.privateKey));
  await assert.rejects(fastset.keyFromSeed("01"), { code: "malformed" });
});

test("an address decodes to what it encodes, and no mistyped one decodes", () => {
  for (const kind of ["user", "contract", "instance", "template"]) {
    for (const body of [new Uint8Array(32), new Uint8Array(32).fill(255)]) {
      assert.deepEqual(fastset.decodeAddress(fastset.encodeAddress(kind, body).toUpperCase()), { kind, body });
    }
  }
  for (let place = 0; place < alice.address.length; place++) {
    for (const letter of [..."qpl1bQ "].filter((letter) => letter !== alice.address[place])) {
      const mistyped = [...alice.address].with(place, letter).join("");
      assert.throws(() => fastset.decodeAddress(mistyped), { code: "malformed" });
    }
  }
});

test("a verification holds for its own message and role only", async () => {
  const verification = await fastset.signVerification(message, carol);
  assert.equal(await fastset.isApproved(message, verification), true);
  assert.equal(await fastset.isApproved({ ...message, nonce: "1" }, verification), false);
  const { signature } = await fastset.signMessage(message, carol);
  assert.equal(await fastset.isApproved(message, { ...verification, signature }), false);
});

test("keys of small order sign nothing and sit on no committee", async () => {
  const points = [
    "01".padEnd(64, "0"),
    "00".padEnd(64, "0"),
    "80".padStart(64, "0"),
    `ec${"ff".repeat(30)}7f`,
    `ee${"ff".repeat(30)}7f`,
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac03fa",
  ];
  // R is the base point and S is 1, which fits the equation for every message under the first of these keys.
  const signature = `58${"66".repeat(31)}${"01".padEnd(64, "0")}`;
  for (const point of points) {
    const address = fastset.encodeAddress("user", Buffer.from(point, "hex"));
    assert.equal(await fastset.isApproved(message, { address, signature }), false);
    const validators = genesis.validators.with(3, { address });
    await assert.rejects(fastset.networkOf({ ...genesis, validators }), /not a usable key/);
  }
});

for (const [code, certificates] of Object.entries(cases)) {
  for (const [name, certificate] of Object.entries(certificates)) {
    test(`a certificate with ${name}: ${code}`, async () => {
      const checked = fastset.checkCertificate(certificate, network);
      if (code === "good") assert.equal((await checked).id, id);
      else await assert.rejects(checked, { name: "FastSetError", code });
    });
  }
}

test("each vote gets its own verdict", async () => {
  const { good } = await fastset.checkVotes(cases.no_quorum["a stranger's vote"], network);
  assert.deepEqual(good, [true, true, false]);
});

test("every proof of every small tree holds", async () => {
  for (let size = 1; size <= 12; size++) {
    for (let index = 0; index < size; index++) {
      assert.equal((await fastset.checkCertificate(withProof(index, size), network)).voters.length, 3);
    }
  }
});

test("a committee with an unsafe quorum or a repeated member is refused", async () => {
  const repeated = network.validators.with(3, network.validators[0]);
  for (const change of [{ quorum: 0 }, { quorum: 2 }, { quorum: 5 }, { quorum: undefined }, { validators: repeated }]) {
    await assert.rejects(fastset.checkCertificate(withProof(0, 1), { ...network, ...change }), { code: "malformed" });
  }
});

test("a network's id ignores the order of balances, and nothing else", async () => {
  const idWith = async (change) => (await fastset.networkOf({ ...genesis, ...change })).id;
  assert.equal(await idWith({ balances: genesis.balances.toReversed() }), network.id);
  assert.notEqual(await idWith({ validators: genesis.validators.toReversed() }), network.id);
  await assert.rejects(idWith({ format: 2 }), { code: "unsupported" });
});
