// Certificates, good and bad, made without the module under test. The validators' own check is run on them too.

import { createHash, createPrivateKey, createPublicKey, sign } from "node:crypto";

import { encodeAddress, messageId, networkOf } from "../../../static/fastset.js";

const ORDER = 2n ** 252n + 27742317777372353535851937790883648493n;
const IDENTITY = Buffer.from("01".padEnd(64, "0"), "hex");

export const hash = (name, ...parts) => createHash(name).update(Buffer.concat(parts)).digest();
const toNumber = (bytes) => BigInt(`0x${Buffer.from(bytes).reverse().toString("hex")}`);
const toBytes = (number) => Buffer.from(number.toString(16).padStart(64, "0"), "hex").reverse();

function signer(byte) {
  const seed = Buffer.alloc(32, byte);
  const der = Buffer.concat([Buffer.from("302e020100300506032b657004220420", "hex"), seed]);
  const key = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
  const point = createPublicKey(key).export({ format: "der", type: "spki" }).subarray(-32);
  const scalar = (toNumber(hash("sha512", seed).subarray(0, 32)) & (2n ** 254n - 8n)) | (2n ** 254n);
  return {
    address: encodeAddress("user", point),
    sign: (text) => sign(null, Buffer.from(text), key).toString("hex"),
    // It satisfies Ed25519's equation, so only a strict check refuses it.
    signWithSmallR(text) {
      const challenge = toNumber(hash("sha512", IDENTITY, point, Buffer.from(text)));
      return Buffer.concat([IDENTITY, toBytes((challenge * scalar) % ORDER)]).toString("hex");
    },
  };
}

/** RFC 9162's recursive definition: the root, and the path of one leaf. */
export function tree(leaves, index) {
  if (leaves.length === 1) return { root: leaves[0], path: [] };
  const split = 2 ** Math.ceil(Math.log2(leaves.length) - 1);
  const [left, right] = [tree(leaves.slice(0, split), index), tree(leaves.slice(split), index - split)];
  const path = index < split ? [...left.path, right.root.toString("hex")] : [...right.path, left.root.toString("hex")];
  return { root: hash("sha256", Buffer.of(1), left.root, right.root), path };
}

export const [alice, bob, stranger] = [1, 2, 99].map(signer);
export const validators = [10, 11, 12, 13].map(signer);

export const genesis = {
  format: 1,
  name: "café",
  validators: validators.map(({ address }) => ({ address })),
  faults: 1,
  balances: [stranger, alice, bob].map(({ address }) => ({ address, amount: String(2n ** 70n) })),
  fees: { base: "1", per_byte: "2", per_account: "3", recipient: bob.address },
  time_window: { ahead_ms: "30000", behind_ms: "60000" },
  policy: "proved",
  checker: 1,
};
export const network = await networkOf(genesis);

const claims = `transfer(${bob.address}, 3); claim("\ufffd")`;
const message = { network: network.id, account: alice.address, nonce: "7", time: "1766190000000", claims };
export const id = await messageId(message);

function vote(voter, { index = 2, size = 5, round = 0, how = "sign" } = {}) {
  const leaves = Array.from({ length: size }, (_, place) => hash("sha256", Buffer.of(place)));
  leaves[index] = hash("sha256", Buffer.of(0), Buffer.from(id, "hex"), Buffer.of(0, 0, 0, round));
  const { root, path } = tree(leaves, index);
  const signature = voter[how](`fastset/1 vote ${network.id} ${root.toString("hex")} 17`);
  return { validator: voter.address, height: "17", index, size, path, signature };
}

const [first, second, third, fourth] = validators.map((voter) => vote(voter));
const good = { message, signature: alice.sign(`fastset/1 send ${id}`), round: 0, votes: [first, second, third] };
const withVotes = (...votes) => ({ ...good, votes });
const withThird = (change) => withVotes(first, second, { ...third, ...change });
const withMessage = (change) => ({ ...good, message: { ...message, ...change } });
const largeS = toBytes(toNumber(Buffer.from(third.signature.slice(64), "hex")) + ORDER).toString("hex");

/** A good certificate whose third vote is that leaf of a tree of that size. */
export const withProof = (index, size) => withThird(vote(validators[2], { index, size }));

/** Certificates by what they show, under the error code that each must get. */
export const cases = {
  good: {
    "a quorum": good,
    "every validator": withVotes(first, second, third, fourth),
    "a bad vote beside a quorum": withVotes({ ...fourth, height: "18" }, first, second, third),
    "a later round": { ...withVotes(...validators.map((voter) => vote(voter, { round: 3 }))), round: 3 },
    "a tree of one leaf": withProof(0, 1),
    "a last leaf with no sibling": withProof(4, 5),
    "upper case": withMessage({ network: network.id.toUpperCase(), account: alice.address.toUpperCase() }),
  },
  no_quorum: {
    "no votes": withVotes(),
    "two votes": withVotes(first, second),
    "one validator twice": withVotes(first, second, vote(validators[1], { index: 0 })),
    "one validator in both cases": withThird({ ...second, validator: second.validator.toUpperCase() }),
    "a stranger's vote": withThird(vote(stranger)),
    "a vote under another's name": withThird({ validator: fourth.validator }),
    "a vote of another round": withThird(vote(validators[2], { round: 1 })),
    "another round": { ...good, round: 1 },
    "other claims": withMessage({ claims: `${claims} ` }),
    "another nonce": withMessage({ nonce: "8" }),
    "another height": withThird({ height: "18" }),
    "an index beyond the tree": withThird({ ...vote(validators[2], { index: 0, size: 1 }), index: 1 }),
    "a longer path": withThird({ path: [...third.path, id] }),
    "a shorter path": withThird({ path: third.path.slice(1) }),
    "an R of small order": withThird(vote(validators[2], { how: "signWithSmallR" })),
    "an S that is not reduced": withThird({ signature: third.signature.slice(0, 64) + largeS }),
  },
  wrong_network: { "another network": withMessage({ network: id }) },
  malformed: {
    "more votes than validators": withVotes(first, second, third, fourth, first),
    "a malformed vote beside a quorum": withVotes(first, second, third, { ...fourth, signature: "00" }),
    "a nonce as a number": withMessage({ nonce: 7 }),
    "a nonce with a leading zero": withMessage({ nonce: "07" }),
    "a nonce beyond 64 bits": withMessage({ nonce: String(2n ** 64n) }),
    "a line end in the time": withMessage({ time: `${message.time}\n` }),
    "half a surrogate pair": withMessage({ claims: claims.replace("\ufffd", "\ud800") }),
    "an address of mixed case": withMessage({ account: alice.address.replace("q", "Q") }),
    "a round beyond 32 bits": { ...good, round: 2 ** 32 },
    "a round as a string": { ...good, round: "0" },
    "a negative index": withThird({ index: -1 }),
    "no sender's signature": { ...good, signature: undefined },
    "a null vote": withVotes(first, second, third, null),
    null: null,
  },
};
