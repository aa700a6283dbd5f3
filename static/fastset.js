/**
 * FastSet's signed forms for browsers and Node 20 or later: keys, addresses, message ids, signatures,
 * certificates, checkpoints and proofs. It has no dependencies and does no I/O. `fields.js` adds proofs of contracts'
 * fields. Browsers offer WebCrypto only on HTTPS and on localhost.
 *
 * Nonces, times, heights and amounts are decimal strings, as in the REST API, since a `number` rounds above 2^53.
 *
 * @example
 * const alice = await keyFromSeed(newSeed());
 * const message = { network: network.id, account: alice.address, nonce: "0", time: String(Date.now()), claims };
 * const submission = await signMessage(message, alice); // the body of POST /v1/messages
 * const { id } = await checkCertificate(receipt.certificate, network); // throws unless the message is final
 * @module
 */

/**
 * @typedef {"user" | "contract" | "instance" | "template"} Kind
 * @typedef {{ address: string, privateKey: CryptoKey }} Key It cannot be exported, and IndexedDB can hold it.
 * @typedef {{ network: string, account: string, nonce: string, time: string, claims: string }} Message
 * @typedef {{ address: string, signature: string }} Verification
 * @typedef {{ message: Message, signature: string, verifiers?: Verification[] }} Submission
 * @typedef {{ validator: string, height: string, index: number, size: number, path: string[], signature: string }} Vote
 * @typedef {{ message: Message, signature: string, round: number, votes: Vote[] }} Certificate
 * @typedef {{ id: string, quorum: number, validators: { address: string }[] }} Network
 * @typedef {Uint8Array<ArrayBuffer>} Bytes
 */

/**
 * @typedef {object} Genesis The contents of `genesis.json`.
 * @property {number} format
 * @property {string} name
 * @property {{ address: string }[]} validators
 * @property {number} faults
 * @property {{ address: string, amount: string }[]} balances
 * @property {{ base: string, per_byte: string, per_account: string, recipient: string }} fees
 * @property {{ ahead_ms: string, behind_ms: string }} time_window
 * @property {string} policy
 * @property {number} checker
 */

/**
 * @typedef {object} Checkpoint The root of one state, signed by a quorum of validators.
 * @property {string} epoch
 * @property {string} time In milliseconds since 1970. A proof speaks of this time, and not of now.
 * @property {string} height
 * @property {number} rows
 * @property {string} root
 * @property {{ validator: string, signature: string }[]} signatures
 */

/**
 * @typedef {{ leaf: string, index: number, path: string[] }} ProvedLeaf
 * @typedef {ProvedLeaf & { next?: ProvedLeaf, value?: string }} KeyProof
 * @typedef {KeyProof & { checkpoint: Checkpoint }} Proof
 * @typedef {{ checkpoint: Checkpoint, rows: { key: string, proof: KeyProof }[] }} FieldProof
 */

/** Every refusal of this module. */
export class FastSetError extends Error {
  /**
   * @param {"malformed" | "wrong_network" | "no_quorum" | "unsupported" | "invalid_proof" | "type_error"} code
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.name = "FastSetError";
    this.code = code;
  }
}

/** @type {readonly Kind[]} */
const KINDS = ["user", "contract", "instance", "template"];
const ALPHABET = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const BECH32M = 0x2bc830a3;
const GENERATOR = [0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3];
/** The prefix `fs` as the checksum sees it. */
const PREFIX_SYMBOLS = [3, 3, 0, 6, 19];
const PKCS8_HEAD = "302e020100300506032b657004220420";
const FIELD_PRIME = 2n ** 255n - 19n;
const GROUP_ORDER = 2n ** 252n + 27742317777372353535851937790883648493n;
const ORDER_8_Y = 0x05fc536d880238b13933c6d305acdfd5f098eff289f4c345b027b2c28f95e826n;
/** The y coordinates of the eight points of small order. */
const SMALL_ORDER_Y = [0n, 1n, FIELD_PRIME - 1n, ORDER_8_Y, FIELD_PRIME - ORDER_8_Y];
const ACCOUNT_LEAF = /^(fs1[a-z0-9]{59}) ([0-9]+) ([0-9]+) ([0-9a-f]{64})$/;
const ROW_LEAF = /^((?:[0-9a-f]{2})*) ([0-9a-f]{64})$/;
/** The most that one field's proof needs. */
const MAX_PROOF_ROWS = 20;
/** Every row's key is shorter. */
const MAX_ROW_KEY_BYTES = 1024;

/**
 * A new secret seed in hex, as `fastset key import` takes it.
 * @returns {string}
 */
export function newSeed() {
  return toHex(crypto.getRandomValues(new Uint8Array(32)));
}

/**
 * @param {string} seed 64 hex digits.
 * @returns {Promise<Key>}
 */
export async function keyFromSeed(seed) {
  const pkcs8 = join(fromHex(PKCS8_HEAD, 16, "the key's header"), fromHex(seed, 32, "a seed"));
  // Export is WebCrypto's only way from a private key to its public key.
  const { x = "" } = await subtle().exportKey("jwk", await importKey("pkcs8", pkcs8, true, "sign"));
  const body = Uint8Array.from(atob(x.replaceAll("-", "+").replaceAll("_", "/")), (letter) => letter.charCodeAt(0));
  return { address: encodeAddress("user", body), privateKey: await importKey("pkcs8", pkcs8, false, "sign") };
}

/**
 * @param {Kind} kind
 * @param {Uint8Array} body 32 bytes: for a user, the Ed25519 public key.
 * @returns {string}
 */
export function encodeAddress(kind, body) {
  if (!KINDS.includes(kind) || body.length !== 32) throw malformed("an address is a known kind and 32 bytes");
  const data = toSymbols(BigInt(`0x${toHex(join([KINDS.indexOf(kind)], body))}`) << 1n, 53);
  const check = toSymbols(BigInt(checksum([...data, 0, 0, 0, 0, 0, 0]) ^ BECH32M), 6);
  return `fs1${[...data, ...check].map((symbol) => ALPHABET[symbol]).join("")}`;
}

/**
 * Reads an address that is all in lower case or all in upper case.
 * @param {string} address
 * @returns {{ kind: Kind, body: Bytes }}
 */
export function decodeAddress(address) {
  if (typeof address !== "string" || !/^(fs1[a-z0-9]{59}|FS1[A-Z0-9]{59})$/.test(address)) {
    throw malformed("an address is fs1 and 59 letters or digits, all of one case");
  }
  const symbols = [...address.toLowerCase().slice(3)].map((letter) => ALPHABET.indexOf(letter));
  const number = symbols.slice(0, 53).reduce((sum, symbol) => (sum << 5n) | BigInt(symbol), 0n);
  // With a padding bit of one, a second text would name the same account.
  if (symbols.includes(-1) || checksum(symbols) !== BECH32M || number & 1n) {
    throw malformed("the address fails its checksum: look for a typing mistake");
  }
  const kind = KINDS[Number(number >> 257n)];
  if (!kind) throw malformed("the address is of no known kind");
  return { kind, body: fromHex(BigInt.asUintN(256, number >> 1n).toString(16).padStart(64, "0"), 32, "an address") };
}

/**
 * The hash that identifies a message, whoever signed it.
 * @param {Message} message
 * @returns {Promise<string>}
 */
export async function messageId(message) {
  const { network, account, nonce, time, claims } = object(message, "a message");
  const head = [hex(network, 32, "network"), address(account), decimal(nonce, 64, "nonce"), decimal(time, 64, "time")];
  return toHex(await sha256(utf8(["fastset/1 message", ...head, text(claims, "claims")].join("\n"))));
}

/**
 * Signs as the sender. Save the result before you send it, and after a failure send that same submission again:
 * two different messages signed for one nonce can lock the account.
 * @param {Message} message
 * @param {Key} key
 * @returns {Promise<Submission>} The body of `POST /v1/messages`.
 */
export async function signMessage(message, key) {
  return { message, signature: await sign(key, `fastset/1 send ${await messageId(message)}`) };
}

/**
 * Signs as a verifier. It takes the message rather than its id, so that what is signed is what was shown.
 * @param {Message} message
 * @param {Key} key
 * @returns {Promise<Verification>} The body of `POST /v1/messages/{id}/verifications`.
 */
export async function signVerification(message, key) {
  return { address: key.address, signature: await sign(key, `fastset/1 verify ${await messageId(message)}`) };
}

/**
 * Whether a verifier's signature on the message holds.
 * @param {Message} message
 * @param {Verification} verification
 * @returns {Promise<boolean>}
 */
export async function isApproved(message, verification) {
  return isSigned(verification.address, `fastset/1 verify ${await messageId(message)}`, verification.signature);
}

/**
 * Checks that a quorum of distinct validators voted for the certificate's message, and throws if not. The answer is
 * only as good as `network`: take it from `networkOf`, or from a gateway that you trust.
 * @param {Certificate} certificate
 * @param {Network} network
 * @returns {Promise<{ id: string, voters: string[] }>} The id of the final message, and whose votes hold.
 */
export async function checkCertificate(certificate, network) {
  const { id, voters } = await checkVotes(certificate, network);
  if (voters.length < network.quorum) {
    const detail = `${voters.length} distinct validators have a good vote, and a certificate needs ${network.quorum}`;
    throw new FastSetError("no_quorum", detail);
  }
  return { id, voters };
}

/**
 * Says which votes hold, to show them one by one. It does not ask for a quorum: `checkCertificate` does.
 * @param {Certificate} certificate
 * @param {Network} network
 * @returns {Promise<{ id: string, voters: string[], good: boolean[] }>} `good` has an entry for each vote.
 */
export async function checkVotes(certificate, network) {
  const { id: networkId, members } = committee(network);
  const { message, signature, round, votes } = object(certificate, "a certificate");
  const id = await messageId(message);
  hex(signature, 64, "the sender's signature");
  if (message.network.toLowerCase() !== networkId) {
    const detail = `the certificate is for the network ${message.network}, and this is ${networkId}`;
    throw new FastSetError("wrong_network", detail);
  }
  if (list(votes, "votes").length > members.length) {
    throw malformed(`the certificate has ${votes.length} votes, and the network has ${members.length} validators`);
  }
  const roundBytes = fromHex(count(round, "round").toString(16).padStart(8, "0"), 4, "round");
  const leaf = await sha256(join([0], fromHex(id, 32, "an id"), roundBytes));
  const signers = await Promise.all(votes.map((vote) => signerOf(vote, leaf, networkId)));
  const voters = members.filter((member) => signers.includes(member));
  return { id, voters, good: signers.map((signer) => voters.some((voter) => voter === signer)) };
}

/**
 * Checks that a quorum of distinct validators signed the checkpoint, and throws if not.
 * @param {Checkpoint} checkpoint
 * @param {Network} network
 * @returns {Promise<{ signers: string[] }>} Whose signatures hold.
 */
export async function checkCheckpoint(checkpoint, network) {
  const { id, members } = committee(network);
  const { epoch, time, height, rows, root, signatures } = object(checkpoint, "a checkpoint");
  if (hex(epoch, 32, "a checkpoint's epoch") !== id) {
    throw new FastSetError("wrong_network", `the checkpoint is of the epoch ${epoch}, and this network's is ${id}`);
  }
  if (list(signatures, "signatures").length > members.length) {
    throw malformed(`the checkpoint has ${signatures.length} signatures, of only ${members.length} validators`);
  }
  const numbers = [decimal(time, 64, "time"), decimal(height, 64, "height"), largeCount(rows, "rows")];
  const signedText = `fastset/1 checkpoint ${id} ${numbers.join(" ")} ${hex(root, 32, "a checkpoint's root")}`;
  const good = await Promise.all(
    signatures.map(async (signed) => {
      const validator = address(object(signed, "a checkpoint's signature").validator);
      return (await isSigned(validator, signedText, signed.signature)) ? validator : undefined;
    }),
  );
  const signers = members.filter((member) => good.includes(member));
  if (signers.length < network.quorum) {
    const detail = `${signers.length} distinct validators signed the checkpoint, and it needs ${network.quorum}`;
    throw new FastSetError("no_quorum", detail);
  }
  return { signers };
}

/**
 * Checks the answer of `GET /v1/accounts/{address}/proof`, and throws unless it shows what that account held.
 * A gateway may answer from any checkpoint that was ever signed, so always look at `time`.
 * @param {Proof} proof
 * @param {Network} network
 * @param {string} account
 * @returns {Promise<{ time: string, balance: string, nonce: string, lastId?: string }>} The account as of `time`. One
 *   that was never used has zeros.
 */
export async function checkAccountProof(proof, network, account) {
  const { checkpoint } = object(proof, "a proof");
  await checkCheckpoint(checkpoint, network);
  const leaf = await leafOf(proof, checkpoint, accountOrder(account));
  const [balance = "0", nonce = "0", lastId = ""] = leaf ?? [];
  return { time: checkpoint.time, balance, nonce, ...(/[^0]/.test(lastId) && { lastId }) };
}

/**
 * Checks the checkpoint and every row of a field's proof. `checkFieldProof` of `fields.js` reads the field from them.
 * @param {FieldProof} fieldProof
 * @param {Network} network
 * @returns {Promise<Map<string, Bytes | undefined>>} For each key in hex, the row's value, if the checkpoint has one.
 */
export async function checkRows(fieldProof, network) {
  const { checkpoint, rows } = object(fieldProof, "a proof");
  await checkCheckpoint(checkpoint, network);
  if (list(rows, "rows").length > MAX_PROOF_ROWS) throw malformed(`a proof has at most ${MAX_PROOF_ROWS} rows`);
  const proved = new Map();
  for (const row of rows) {
    const key = toHex(anyHex(object(row, "a row").key, "a row's key"));
    const leaf = await leafOf(row.proof, checkpoint, rowOrder(key));
    const value = leaf && anyHex(row.proof.value ?? "", "a row's value");
    if (value && toHex(await sha256(value)) !== leaf[0]) {
      throw invalidProof("the value is not the one whose hash is in the leaf");
    }
    proved.set(key, value);
  }
  return proved;
}

/**
 * The network that a genesis file defines. Its id is a hash of the whole genesis, so comparing it with an id that you
 * know vouches for the validators too.
 * @param {Genesis} genesis
 * @returns {Promise<Network>}
 */
export async function networkOf(genesis) {
  const { format, name, validators, faults, balances, fees, time_window, policy, checker } = object(genesis, "genesis");
  if (format !== 1) throw new FastSetError("unsupported", "this module reads genesis format 1 only");
  if (policy !== "proved" && policy !== "any") throw malformed("the policy must be proved or any");
  const { ahead_ms, behind_ms } = object(time_window, "time_window");
  const prices = [object(fees, "fees").base, fees.per_byte, fees.per_account].map((fee) => decimal(fee, 128, "a fee"));
  const funded = list(balances, "balances").map((entry) => {
    const { kind, body } = decodeAddress(entry?.address);
    const line = `balance ${encodeAddress(kind, body)} ${decimal(entry.amount, 128, "an amount")}`;
    return { order: KINDS.indexOf(kind) + toHex(body), line };
  });
  const lines = [
    `fastset/1 genesis ${format}`,
    `name ${toHex(utf8(text(name, "name")))}`,
    `faults ${count(faults, "faults")}`,
    `policy ${policy} ${count(checker, "checker")}`,
    `time ${decimal(ahead_ms, 64, "ahead_ms")} ${decimal(behind_ms, 64, "behind_ms")}`,
    `fees ${prices.join(" ")} ${address(fees.recipient)}`,
    ...list(validators, "validators").map((validator) => `validator ${address(validator?.address)}`),
    ...funded.sort((one, other) => (one.order < other.order ? -1 : 1)).map((entry) => entry.line),
  ];
  const id = toHex(await sha256(utf8(`${lines.join("\n")}\n`)));
  const network = { id, quorum: validators.length - faults, validators };
  committee(network);
  return network;
}

/** @param {Network} network */
function committee(network) {
  const { id, quorum, validators } = object(network, "a network");
  const members = list(validators, "validators").map((validator) => address(validator?.address));
  if (new Set(members).size < members.length) throw malformed("the network lists a validator twice");
  if (!members.every(canSign)) throw malformed("the network lists a validator whose address is not a usable key");
  // The quorum is n - f with n > 3f. Any smaller one could certify two messages for one nonce.
  if (count(quorum, "quorum") > members.length || 3 * quorum <= 2 * members.length) {
    throw malformed(`${quorum} is not a safe quorum of ${members.length} validators`);
  }
  return { id: hex(id, 32, "the network's id"), members };
}

/**
 * The address that cast this vote for the leaf, if the vote holds.
 * @param {Vote} vote
 * @param {Bytes} leaf
 * @param {string} networkId
 */
async function signerOf(vote, leaf, networkId) {
  const validator = address(object(vote, "a vote").validator);
  const height = decimal(vote.height, 64, "a vote's height");
  const signature = hex(vote.signature, 64, "a vote's signature");
  const path = list(vote.path, "a vote's path").map((node) => fromHex(node, 32, "a node of a path"));
  const root = await rootOf(leaf, count(vote.index, "a vote's index"), count(vote.size, "a vote's size"), path);
  const holds = root && (await isSigned(validator, `fastset/1 vote ${networkId} ${toHex(root)} ${height}`, signature));
  return holds ? validator : undefined;
}

// A leaf's `order` is a text that compares as leaves stand in the tree: accounts first, then rows, each by its bytes.

/** @param {string} account */
function accountOrder(account) {
  const { kind, body } = decodeAddress(account);
  return `account ${KINDS.indexOf(kind)} ${toHex(body)}`;
}

/** @type {(keyInHex: string) => string} */
const rowOrder = (keyInHex) => `row ${keyInHex}`;

/**
 * What the leaf of a key says after that key, or nothing if the proof shows that the key has no leaf.
 * @param {KeyProof} proof
 * @param {Checkpoint} checkpoint
 * @param {string} order
 */
async function leafOf(proof, checkpoint, order) {
  const leaf = await checkLeaf(proof, checkpoint);
  if (leaf.order === order) return leaf.rest;
  let isAbsent;
  if (leaf.order > order) {
    isAbsent = proof.index === 0;
  } else if (proof.next) {
    const next = await checkLeaf(proof.next, checkpoint);
    isAbsent = proof.next.index === proof.index + 1 && next.order > order;
  } else {
    isAbsent = proof.index + 1 === checkpoint.rows;
  }
  if (isAbsent) return undefined;
  throw invalidProof("the proof is about something else: its leaves are not that of the key, nor the two around it");
}

/**
 * Checks that a leaf is in the checkpoint's tree, and takes it apart.
 * @param {ProvedLeaf} proved
 * @param {Checkpoint} checkpoint
 */
async function checkLeaf(proved, checkpoint) {
  const leaf = text(object(proved, "a leaf's proof").leaf, "a leaf");
  if (leaf.length > 2 * MAX_ROW_KEY_BYTES + 65) throw malformed("a leaf is too long");
  const ofAccount = ACCOUNT_LEAF.exec(leaf);
  const [, key, ...rest] = ofAccount ?? ROW_LEAF.exec(leaf) ?? [];
  if (key === undefined) throw malformed("a leaf is `ADDRESS BALANCE NONCE ID` or `KEY HASH`, in lower case");
  const path = list(proved.path, "a leaf's path").map((node) => fromHex(node, 32, "a node of a path"));
  const hash = await sha256(join([0], utf8(leaf)));
  const root = await rootOf(hash, largeCount(proved.index, "a leaf's index"), checkpoint.rows, path);
  if (!root || toHex(root) !== checkpoint.root.toLowerCase()) {
    throw invalidProof("a leaf's path does not lead to the checkpoint's root");
  }
  return { order: ofAccount ? accountOrder(key) : rowOrder(key), rest };
}

/**
 * The root that an RFC 9162 inclusion proof leads to, unless the path does not fit a tree of this size.
 * @param {Bytes} hash
 * @param {number} index
 * @param {number} size
 * @param {Bytes[]} path
 */
async function rootOf(hash, index, size, path) {
  if (index >= size) return undefined;
  let used = 0;
  for (; size > 1; index = Math.floor(index / 2), size = Math.ceil(size / 2)) {
    if (index % 2 === 0 && index + 1 === size) continue;
    const sibling = path[used++];
    if (!sibling) return undefined;
    hash = await sha256(index % 2 === 1 ? join([1], sibling, hash) : join([1], hash, sibling));
  }
  return used === path.length ? hash : undefined;
}

/**
 * The validators' strict check. WebCrypto alone may accept a key or an R of small order, which they refuse.
 * @param {string} signer
 * @param {string} signedText
 * @param {string} signature
 */
async function isSigned(signer, signedText, signature) {
  const bytes = fromHex(signature, 64, "a signature");
  if (!canSign(signer) || hasSmallOrder(bytes.slice(0, 32)) || littleEndian(bytes.slice(32)) >= GROUP_ORDER) {
    return false;
  }
  const key = await importKey("raw", decodeAddress(signer).body, false, "verify").catch((error) => {
    // Some engines refuse a point that is off the curve here, and others when they verify.
    if (error?.name !== "DataError") throw error;
  });
  return key !== undefined && subtle().verify("Ed25519", key, bytes, utf8(signedText));
}

/** @param {string} signer */
function canSign(signer) {
  const { kind, body } = decodeAddress(signer);
  return kind === "user" && !hasSmallOrder(body);
}

/** @param {Bytes} point */
function hasSmallOrder(point) {
  return SMALL_ORDER_Y.includes(BigInt.asUintN(255, littleEndian(point)) % FIELD_PRIME);
}

/** @type {(key: Key, signedText: string) => Promise<string>} */
const sign = async (key, signedText) =>
  toHex(new Uint8Array(await subtle().sign("Ed25519", key.privateKey, utf8(signedText))));

/** @type {(format: "raw" | "pkcs8", bytes: Bytes, extractable: boolean, usage: KeyUsage) => Promise<CryptoKey>} */
const importKey = (format, bytes, extractable, usage) =>
  subtle()
    .importKey(format, bytes, "Ed25519", extractable, [usage])
    .catch((error) => {
      if (error?.name !== "NotSupportedError") throw error;
      throw new FastSetError("unsupported", "this browser's WebCrypto has no Ed25519: update the browser");
    });

function subtle() {
  if (globalThis.crypto?.subtle) return crypto.subtle;
  throw new FastSetError("unsupported", "WebCrypto is missing: open the page over HTTPS or on localhost");
}

/** @param {number[]} symbols */
function checksum(symbols) {
  return [...PREFIX_SYMBOLS, ...symbols].reduce((state, symbol) => {
    const shifted = ((state & 0x1ffffff) << 5) ^ symbol;
    return GENERATOR.reduce((sum, term, bit) => ((state >> (25 + bit)) & 1 ? sum ^ term : sum), shifted);
  }, 1);
}

/** @type {(number: bigint, length: number) => number[]} */
const toSymbols = (number, length) =>
  Array.from({ length }, (_, place) => Number((number >> BigInt(5 * (length - 1 - place))) & 31n));

/** @type {(bytes: Bytes) => Promise<Bytes>} */
const sha256 = async (bytes) => new Uint8Array(await subtle().digest("SHA-256", bytes));

/** @type {(text: string) => Bytes} */
const utf8 = (text) => new TextEncoder().encode(text);

/** @type {(...parts: Iterable<number>[]) => Bytes} */
const join = (...parts) => Uint8Array.from(parts.flatMap((part) => [...part]));

/** @type {(bytes: Bytes) => bigint} */
const littleEndian = (bytes) => bytes.reduceRight((sum, byte) => (sum << 8n) | BigInt(byte), 0n);

/** @type {(bytes: Bytes) => string} */
const toHex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @type {(value: string, size: number, name: string) => Bytes} */
const fromHex = (value, size, name) =>
  Uint8Array.from(hex(value, size, name).match(/../g) ?? [], (pair) => parseInt(pair, 16));

/** @type {(value: string, name: string) => Bytes} */
const anyHex = (value, name) => {
  if (text(value, name).length % 2 === 1) throw malformed(`${name} must be an even number of hex digits`);
  return fromHex(value, value.length / 2, name);
};

/** @type {(detail: string) => FastSetError} */
const invalidProof = (detail) => new FastSetError("invalid_proof", detail);

/** @type {(detail: string) => FastSetError} */
const malformed = (detail) => new FastSetError("malformed", detail);

// Each function below checks one field as the validators' parser does, and returns the form that is signed.

/** @type {(value: string) => string} */
const address = (value) => {
  decodeAddress(value);
  return value.toLowerCase();
};

/** @type {(value: string, size: number, name: string) => string} */
const hex = (value, size, name) => {
  if (typeof value === "string" && value.length === 2 * size && /^[0-9a-fA-F]*$/.test(value)) {
    return value.toLowerCase();
  }
  throw malformed(`${name} must be ${2 * size} hex digits`);
};

/** @type {(value: string, bits: number, name: string) => string} */
const decimal = (value, bits, name) => {
  if (typeof value === "string" && /^(0|[1-9][0-9]{0,38})$/.test(value) && BigInt(value) < 2n ** BigInt(bits)) {
    return value;
  }
  throw malformed(`${name} must be a decimal string below 2^${bits}, with no sign or leading zero`);
};

/** @type {(value: number, name: string) => number} */
const count = (value, name) => {
  if (Number.isInteger(value) && value >= 0 && value < 2 ** 32) return value;
  throw malformed(`${name} must be a whole number below 2^32`);
};

/** @type {(value: number, name: string) => number} */
const largeCount = (value, name) => {
  if (Number.isSafeInteger(value) && value >= 0) return value;
  throw malformed(`${name} must be a whole number below 2^53`);
};

/** @type {(value: string, name: string) => string} */
const text = (value, name) => {
  // An encoder would turn half a surrogate pair into U+FFFD, and so give two texts one hash.
  if (typeof value === "string" && !/\p{Surrogate}/u.test(value)) return value;
  throw malformed(`${name} must be a string of whole characters`);
};

/** @type {<T>(value: T[], name: string) => T[]} */
const list = (value, name) => {
  if (Array.isArray(value)) return value;
  throw malformed(`${name} must be an array`);
};

/** @type {<T>(value: T, name: string) => T} */
const object = (value, name) => {
  if (typeof value === "object" && value !== null) return value;
  throw malformed(`${name} must be an object`);
};
