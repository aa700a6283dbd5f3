/**
 * Checks proofs of what a contract's or an instance's field held, token balances among them. It needs `fastset.js` and
 * `values.js` beside it, and does no I/O.
 *
 * Nothing is taken from the gateway but rows that lead to the checkpoint's root. The field's position and type come
 * from the template's own source, which is one of those rows.
 *
 * @example
 * const proof = await (await fetch(gateway + fieldProofPath(token, "balance", [{ address: alice }]))).json();
 * const { amount, time } = await checkTokenProof(proof, network, token, alice); // as of `time`, and not of now
 * @module
 */

import { checkRows, decodeAddress, encodeAddress, FastSetError } from "./fastset.js";
import {
  addressBytes, array, encode, fromHex, fromUtf8, I128_LIMIT, RowReader, toHex, toUtf8, unreadable,
} from "./values.js";

/**
 * @typedef {import("./fastset.js").FieldProof} FieldProof
 * @typedef {import("./fastset.js").Network} Network
 * @typedef {import("./values.js").Value} Value
 * @typedef {{ kind: "value", value: Value } | { kind: "collection" | "long_text" | "no_such_item", size: string }
 *   | { kind: "not_created" }} FieldValue
 *   `size` counts a collection's entries, the bytes of a text of over 32 KiB, or the items or pieces that there are.
 * @typedef {string | { key: Type, value: Type }} Type The name of a plain type, or a map's two types.
 * @typedef {{ name: string, type: Type, perInstance: boolean }} Field
 * @typedef {{ account: string, position: number, level: number, path: number[], type: Type }} Place
 *   A field, or an entry of it that `level` keys lead to.
 * @typedef {(key: number[]) => Uint8Array | undefined} Rows It throws for a row that is not proved.
 * @typedef {{ size: bigint, value?: Value, chunks?: bigint, tail?: Uint8Array }} Cell What a place's own row holds.
 */

const TABLES = { record: 0, field: 2, chunk: 3 };
const CELLS = { value: 0, text: 1, size: 2 };
const CHUNK_BYTES = 2048n;
const PIECE_CHUNKS = 16n;
const PIECE_BYTES = PIECE_CHUNKS * CHUNK_BYTES;
/** A longer `String` or `Bytes` is hashed to make a key. */
const INLINE_KEY_BYTES = 64;
/** A comment, a string, a word or a number, an arrow, or any other character but space. */
const TOKEN = /\/\/[^\r\n]*|"[^"\\]*(?:\\.[^"\\]*)*"|[A-Za-z0-9_]+'*|->|[^ \t\r\n]/gs;

/** @type {(detail: string) => FastSetError} */
const typeError = (detail) => new FastSetError("type_error", detail);

/**
 * The path and query at which a gateway serves this proof.
 * @param {string} account
 * @param {string} name
 * @param {Value[]} keys
 * @returns {string}
 */
export function fieldProofPath(account, name, keys = []) {
  const query = encodeURIComponent(`[${array(keys).map((key) => encode(key).text).join(", ")}]`);
  return `/v1/accounts/${encodeURIComponent(account)}/fields/${encodeURIComponent(name)}/proof?keys=${query}`;
}

/**
 * Checks all of a proof, and gives what the field, or with `keys` its entry, held. A gateway may answer from any
 * checkpoint that was ever signed, so always look at `time`.
 * @param {FieldProof} proof
 * @param {Network} network
 * @param {string} account A contract or an instance.
 * @param {string} name
 * @param {Value[]} keys Each enters a map. The last may also be a set's member, a list's index, or the number of a
 *   32 KiB piece of text.
 * @returns {Promise<FieldValue & { time: string }>}
 */
export async function checkFieldProof(proof, network, account, name, keys = []) {
  // Every later step may then take the keys to be well formed.
  array(keys).forEach((key) => encode(key));
  const proved = await checkRows(proof, network);
  /** @type {Rows} */
  const rows = (key) => {
    if (proved.has(toHex(key))) return proved.get(toHex(key));
    throw new FastSetError("invalid_proof", "the proof lacks a row that the answer depends on");
  };
  return { ...(await read(rows, account, name, keys)), time: proof.checkpoint.time };
}

/**
 * Checks the proof of a token's field `balance` with the holder as its key.
 * @param {FieldProof} proof
 * @param {Network} network
 * @param {string} token
 * @param {string} holder
 * @returns {Promise<{ amount: string, time: string }>} The amount is zero if the token had not been created.
 */
export async function checkTokenProof(proof, network, token, holder) {
  const held = await checkFieldProof(proof, network, token, "balance", [{ address: holder }]);
  if (held.kind === "not_created") return { amount: "0", time: held.time };
  if (held.kind === "value" && "int" in held.value) return { amount: held.value.int, time: held.time };
  throw typeError(`${token} is not a token: its field \`balance\` is not an \`Address -> Int\``);
}

/**
 * @param {Rows} rows
 * @param {string} account
 * @param {string} name
 * @param {Value[]} keys
 * @returns {Promise<FieldValue>}
 */
async function read(rows, account, name, keys) {
  const { kind } = decodeAddress(account);
  if (kind !== "contract" && kind !== "instance") throw typeError(`a ${kind} has no fields`);
  if (!rows(recordKey(account))) return { kind: "not_created" };
  const contract = kind === "instance" ? madeFrom(rows, account) : account;
  const template = record(rows, madeFrom(rows, contract));
  const fields = declaredFields(template.string(), template.byte() === 1);
  const position = fields.findIndex((field) => field.name === name && field.perInstance === (kind === "instance"));
  if (position < 0) throw typeError(`the ${kind} ${account} has no field \`${name}\``);

  /** @type {Place} */
  let place = { account, position, level: 0, path: [], type: fields[position].type };
  for (const [level, key] of keys.entries()) {
    const isLast = level + 1 === keys.length;
    if (isLast && place.type === "List") return item(rows, place, index(key));
    if (isLast && isText(place.type)) return piece(rows, place, index(key));
    place = await enter(place, key);
  }
  return whole(rows, place);
}

/** @type {(account: string) => number[]} */
const recordKey = (account) => [...addressBytes(account), TABLES.record];

/**
 * @param {Rows} rows
 * @param {string} account
 */
function record(rows, account) {
  return new RowReader(required(rows(recordKey(account))));
}

/**
 * An instance's contract, or a contract's template. Either comes after the owner.
 * @param {Rows} rows
 * @param {string} account
 */
function madeFrom(rows, account) {
  const reader = record(rows, account);
  reader.address();
  return reader.address();
}

/**
 * The fields that a template declares, in order. The network has accepted the source, so it need not be checked.
 * @param {string} source
 * @param {boolean} isInPlace Whether it is bare members, with no header.
 */
function declaredFields(source, isInPlace) {
  const tokens = (source.match(TOKEN) ?? []).filter((token) => !token.startsWith("//"));
  let next = 0;
  const take = () => required(tokens[next++]);
  /** Goes on until it has taken this token outside all brackets. @param {string} end */
  const skipThrough = (end) => {
    for (let depth = 0, token = ""; token !== end || depth > 0; ) {
      token = take();
      depth += Number(["(", "[", "{"].includes(token)) - Number([")", "]", "}"].includes(token));
    }
  };
  /** @returns {Type} */
  const type = () => {
    /** @type {Type} */
    let key = take();
    if (key === "(") {
      key = type();
      take();
    }
    if (tokens[next] !== "->") return key;
    take();
    return { key, value: type() };
  };

  /** @type {Field[]} */
  const fields = [];
  if (!isInPlace) skipThrough(":");
  while (next < tokens.length) {
    const first = take();
    if (first === ";") continue;
    const perInstance = first === "instance";
    const name = perInstance ? take() : first;
    if (tokens[next] === ":") {
      take();
      fields.push({ name, type: type(), perInstance });
    } else {
      skipThrough("}");
    }
  }
  return fields;
}

/**
 * Goes down to an entry of a map or set.
 * @param {Place} place
 * @param {Value} key
 * @returns {Promise<Place>}
 */
async function enter(place, key) {
  const { type } = place;
  if (typeof type === "string" && type !== "Set") throw typeError(`too many keys: one is applied to a ${type}`);
  // A key of another type has no row, and that would pass for a zero.
  if (typeof type !== "string" && !admits(type.key, key)) throw typeError("a key is not of its map's key type");
  const path = place.path.concat(await keyForm(key));
  return { ...place, level: place.level + 1, path, type: typeof type === "string" ? "Bool" : type.value };
}

/**
 * @param {Type} type
 * @param {Value} value
 * @returns {boolean}
 */
function admits(type, value) {
  if (typeof type === "string") return type.toLowerCase() in value;
  if ("set" in value) return value.set.length === 0;
  return "map" in value && value.map.every((entry) => admits(type.key, entry.key) && admits(type.value, entry.value));
}

/**
 * A key as it stands in the keys of rows.
 * @param {Value} key
 */
async function keyForm(key) {
  if ("int" in key && key.int !== "infinity") {
    const number = BigInt(key.int);
    if (number >= -I128_LIMIT && number < I128_LIMIT) return [0, ...bigEndian(number + I128_LIMIT, 16)];
  }
  if ("bool" in key) return [1, Number(key.bool)];
  if ("string" in key || "bytes" in key) {
    const bytes = "string" in key ? toUtf8(key.string) : fromHex(key.bytes.slice(2));
    const escaped = bytes.flatMap((byte) => (byte === 0 ? [0, 0xff] : [byte]));
    if (bytes.length <= INLINE_KEY_BYTES) return ["string" in key ? 2 : 3, ...escaped, 0, 0];
  }
  if ("address" in key) return [4, ...addressBytes(key.address)];
  return [5, ...new Uint8Array(await crypto.subtle.digest("SHA-256", Uint8Array.from(encode(key).bytes)))];
}

/** @type {(number: bigint, length: number) => number[]} */
const bigEndian = (number, length) => fromHex(number.toString(16).padStart(2 * length, "0"));

/** @type {(table: number, place: Place) => number[]} */
const rowKey = (table, { account, position, level, path }) =>
  addressBytes(account).concat(table, position, level, path);

/** @param {Value} key */
function index(key) {
  if ("int" in key && /^[0-9]+$/.test(key.int) && BigInt(key.int) < 2n ** 64n) return BigInt(key.int);
  throw typeError("an index is an int, from 0 and below 2^64");
}

/**
 * @param {Rows} rows
 * @param {Place} place
 * @returns {Cell}
 */
function cellAt(rows, place) {
  const row = rows(rowKey(TABLES.field, place));
  if (!row) return { size: 0n };
  const reader = new RowReader(row);
  // An entry's row starts with its key.
  if (reader.byte() === 1) reader.value();
  switch (reader.byte()) {
    case CELLS.value:
      return { size: 0n, value: reader.value() };
    case CELLS.text: {
      const chunks = reader.varint();
      const tail = reader.bytes();
      return { size: chunks * CHUNK_BYTES + BigInt(tail.length), chunks, tail };
    }
    case CELLS.size:
      return { size: reader.varint() };
    default:
      throw unreadable();
  }
}

/**
 * @param {Rows} rows
 * @param {Place} place
 * @returns {FieldValue}
 */
function whole(rows, place) {
  const { type } = place;
  const cell = cellAt(rows, place);
  if (typeof type !== "string" || type === "Set" || type === "List") {
    return { kind: "collection", size: String(cell.size) };
  }
  if (!isText(type)) return { kind: "value", value: cell.value ?? zero(type) };
  if (cell.size > PIECE_BYTES) return { kind: "long_text", size: String(cell.size) };
  const bytes = pieceBytes(rows, place, cell, 0n);
  return { kind: "value", value: type === "String" ? { string: fromUtf8(bytes) } : { bytes: `0x${toHex(bytes)}` } };
}

/** @type {(rows: Rows, list: Place, wanted: bigint) => FieldValue} */
const item = (rows, list, wanted) => {
  const { size } = cellAt(rows, list);
  if (wanted >= size) return { kind: "no_such_item", size: String(size) };
  const place = { ...list, level: list.level + 1, path: list.path.concat(bigEndian(wanted, 8)) };
  return { kind: "value", value: required(cellAt(rows, place).value) };
};

/** @type {(rows: Rows, text: Place, wanted: bigint) => FieldValue} */
const piece = (rows, text, wanted) => {
  const cell = cellAt(rows, text);
  const pieces = (cell.size + PIECE_BYTES - 1n) / PIECE_BYTES;
  if (wanted >= pieces) return { kind: "no_such_item", size: String(pieces) };
  return { kind: "value", value: { bytes: `0x${toHex(pieceBytes(rows, text, cell, wanted))}` } };
};

/** @type {(rows: Rows, text: Place, cell: Cell, wanted: bigint) => Uint8Array} */
const pieceBytes = (rows, text, { chunks = 0n, tail = new Uint8Array() }, wanted) => {
  const parts = [];
  for (let chunk = wanted * PIECE_CHUNKS; chunk < (wanted + 1n) * PIECE_CHUNKS && chunk <= chunks; chunk++) {
    parts.push(chunk === chunks ? tail : required(rows(rowKey(TABLES.chunk, text).concat(bigEndian(chunk, 8)))));
  }
  return Uint8Array.from(parts.flatMap((part) => [...part]));
};

/** @type {(type: Type) => boolean} */
const isText = (type) => type === "String" || type === "Bytes";

/**
 * What a place with no row holds.
 * @param {string} type Neither text nor a collection.
 * @returns {Value}
 */
function zero(type) {
  /** @type {Record<string, Value>} */
  const zeros = {
    Int: { int: "0" },
    Bool: { bool: false },
    Address: { address: encodeAddress("user", new Uint8Array(32)) },
    Claims: { claims: [] },
  };
  return required(zeros[type]);
}

/**
 * Something that every state has, if the rows before it were read rightly.
 * @type {<T>(found: T | undefined) => T}
 */
const required = (found) => {
  if (found === undefined) throw unreadable();
  return found;
};
