/**
 * SETL's values in the form that rows hold them, for `fields.js`. `docs/proofs.md` gives that form.
 * @module
 */

import { decodeAddress, encodeAddress, FastSetError } from "./fastset.js";

/**
 * @typedef {{ int: string } | { bool: boolean } | { string: string } | { bytes: string } | { address: string }
 *   | { set: Value[] } | { list: Value[] } | { map: MapEntry[] } | { claims: Action[] }} Value
 *   An object of one field, like a binding of the REST API. An `int` may be `infinity`, and `bytes` are `0x…`.
 * @typedef {{ key: Value, value: Value }} MapEntry
 * @typedef {{ transfer: { to: string, amount: string } } | { claim: Value[] }
 *   | { verify: { signers: string[], quorum: string } }
 *   | { call: { target: string, block: string, args: Value[] } }} Action
 * @typedef {bigint | any[]} Order A number, or an array of orders. It compares as the value does in SETL.
 * @typedef {{ bytes: number[], order: Order, text: string }} Encoded A value as it is stored, sorted and written.
 */

/** @type {readonly import("./fastset.js").Kind[]} */
const KINDS = ["user", "contract", "instance", "template"];
const MAX_DEPTH = 32;
/** A number of 128 bits takes this many bytes, at seven bits each. */
const MAX_VARINT_BYTES = 19;
export const I128_LIMIT = 2n ** 127n;

/** @type {(detail: string) => FastSetError} */
const malformed = (detail) => new FastSetError("malformed", detail);

/** @type {(bytes: Iterable<number>) => string} */
export const toHex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @type {(digits: string) => number[]} */
export const fromHex = (digits) => (digits.match(/../g) ?? []).map((pair) => parseInt(pair, 16));

/** @type {(text: string) => number[]} */
export const toUtf8 = (text) => [...new TextEncoder().encode(text)];

/** @type {(bytes: Uint8Array) => string} A byte-order mark at the start is part of the text. */
export const fromUtf8 = (bytes) => new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);

/**
 * The kind's byte, and then the 32 bytes of the body.
 * @param {string} address
 */
export function addressBytes(address) {
  const { kind, body } = decodeAddress(address);
  return [KINDS.indexOf(kind), ...body];
}

/** Reads the parts of one row in order. */
export class RowReader {
  #row;
  #next = 0;

  /** @param {Uint8Array} row */
  constructor(row) {
    this.#row = row;
  }

  /** @param {number} length */
  #take(length) {
    if (length > this.#row.length - this.#next) throw unreadable();
    this.#next += length;
    return this.#row.subarray(this.#next - length, this.#next);
  }

  byte() {
    return this.#take(1)[0];
  }

  varint() {
    let number = 0n;
    for (let place = 0; place < MAX_VARINT_BYTES; place++) {
      const byte = this.byte();
      number |= BigInt(byte & 0x7f) << BigInt(7 * place);
      if (byte < 0x80) return number;
    }
    throw unreadable();
  }

  bytes() {
    return this.#take(Number(this.varint()));
  }

  string() {
    return fromUtf8(this.bytes());
  }

  address() {
    const bytes = this.bytes();
    return encodeAddress(KINDS[bytes[0]], bytes.subarray(1));
  }

  /**
   * @param {number} depth
   * @returns {Value}
   */
  value(depth = 0) {
    if (depth > MAX_DEPTH) throw unreadable();
    const inner = () => this.value(depth + 1);
    return this.#variant(
      /** @type {(() => Value)[]} */ ([
        () => ({ int: this.#int() }),
        () => ({ bool: this.byte() === 1 }),
        () => ({ string: this.string() }),
        () => ({ bytes: `0x${toHex(this.bytes())}` }),
        () => ({ address: this.address() }),
        () => ({ set: this.#sequence(inner) }),
        () => ({ list: this.#sequence(inner) }),
        () => ({ map: this.#sequence(() => ({ key: inner(), value: inner() })) }),
        () => ({ claims: this.#sequence(() => this.#action(inner)) }),
      ]),
    );
  }

  /** @param {() => Value} value */
  #action(value) {
    return this.#variant(
      /** @type {(() => Action)[]} */ ([
        () => ({ transfer: { to: this.address(), amount: this.#int() } }),
        () => ({ claim: this.#sequence(value) }),
        () => ({ verify: { signers: this.#sequence(() => this.address()), quorum: this.#int() } }),
        () => ({ call: { target: this.address(), block: this.string(), args: this.#sequence(value) } }),
      ]),
    );
  }

  #int() {
    const small = () => {
      const zigzag = this.varint();
      return String(zigzag & 1n ? -(zigzag >> 1n) - 1n : zigzag >> 1n);
    };
    const large = () => {
      const sign = this.byte() === 1 ? "-" : "";
      return sign + BigInt(`0x0${toHex(this.bytes().toReversed())}`);
    };
    return this.#variant([small, large, () => "infinity"]);
  }

  /**
   * @template T
   * @param {(() => T)[]} readers One for each tag.
   */
  #variant(readers) {
    const read = readers[this.byte()];
    if (!read) throw unreadable();
    return read();
  }

  /**
   * @template T
   * @param {() => T} read It takes at least a byte, so the row's length bounds the loop.
   */
  #sequence(read) {
    const items = [];
    for (let left = this.varint(); left > 0n; left--) items.push(read());
    return items;
  }
}

export function unreadable() {
  return new FastSetError("unsupported", "a proved row is in a form that this module cannot read");
}

/**
 * A value's one stored form. Sets and maps may be given in any order.
 * @param {Value} value
 * @param {number} depth
 * @returns {Encoded}
 */
export function encode(value, depth = 0) {
  if (depth > MAX_DEPTH) throw malformed(`a value nests at most ${MAX_DEPTH} deep`);
  const inner = (/** @type {Value} */ item) => encode(item, depth + 1);
  requireOneField(value, "a value");
  if ("int" in value) return variant(0, int(value.int));
  if ("bool" in value && typeof value.bool === "boolean") {
    return variant(1, { bytes: [Number(value.bool)], order: BigInt(value.bool), text: String(value.bool) });
  }
  if ("string" in value) return variant(2, string(value.string));
  if ("bytes" in value && matches(value.bytes, /^0x[0-9a-fA-F]*$/) && value.bytes.length % 2 === 0) {
    return variant(3, byteString(fromHex(value.bytes.slice(2)), value.bytes));
  }
  if ("address" in value) return variant(4, address(value.address));
  if ("set" in value) return variant(5, sequence(distinct(array(value.set).map(inner)), "{", "}"));
  if ("list" in value) return variant(6, sequence(array(value.list).map(inner), "[", "]"));
  if ("map" in value) return map(array(value.map).map((entry) => [inner(entry?.key), inner(entry?.value)]));
  if ("claims" in value) {
    const actions = array(value.claims).map((each) => action(each, inner));
    return variant(8, { ...sequence(actions), text: actions.map(({ text }) => text).join("; ") || "skip" });
  }
  throw malformed('a value is an object such as {int: "3"}, {bool: true}, {string: "red"} or {bytes: "0x01"}');
}

/**
 * @param {Action} given
 * @param {(value: Value) => Encoded} value
 */
function action(given, value) {
  requireOneField(given, "a statement of claims");
  if ("transfer" in given) {
    const parts = [address(given.transfer?.to), int(given.transfer.amount)];
    return variant(0, tuple(parts, `transfer(${joined(parts)})`));
  }
  if ("claim" in given) return variant(1, sequence(array(given.claim).map(value), "claim(", ")"));
  if ("verify" in given) {
    const parts = [sequence(distinct(array(given.verify?.signers).map(address)), "{", "}"), int(given.verify.quorum)];
    return variant(2, tuple(parts, `verify(${joined(parts)})`));
  }
  if ("call" in given && matches(given.call?.block, /^[A-Za-z_][A-Za-z0-9_]*'*$/)) {
    const target = address(given.call.target);
    const args = sequence(array(given.call.args).map(value), "(", ")");
    const text = `${target.text}.${given.call.block}${args.text}`;
    return variant(3, tuple([target, string(given.call.block), args], text));
  }
  throw malformed("a statement of claims is a transfer, a claim, a verify, or a call of a named block");
}

/**
 * A map keeps no entry that is zero, and one with none left is the empty set.
 * @param {Encoded[][]} pairs
 */
function map(pairs) {
  if (distinct(pairs.map(([key]) => key)).length < pairs.length) throw malformed("a map has a key twice");
  const kept = pairs.filter(([, value]) => !isZero(value));
  const entries = kept.map(([key, value]) => tuple([key, value], `${key.text} -> ${value.text}`));
  return variant(entries.length > 0 ? 7 : 5, sequence(distinct(entries), "{", "}"));
}

/** @param {Encoded} value */
function isZero({ bytes: [tag, ...rest] }) {
  // Only an address has a length that is not zero even then.
  return rest.slice(tag === 4 ? 1 : 0).every((byte) => byte === 0);
}

/**
 * @param {string} text
 * @returns {Encoded}
 */
function int(text) {
  if (text === "infinity") return { bytes: [2], order: [1n], text };
  if (!matches(text, /^(0|-?[1-9][0-9]*)$/)) throw malformed("an int is a decimal string, or infinity");
  const number = BigInt(text);
  const order = [0n, number];
  if (number >= -I128_LIMIT && number < I128_LIMIT) {
    return { bytes: [0, ...varint(number < 0n ? -2n * number - 1n : 2n * number)], order, text };
  }
  const digits = (number < 0n ? -number : number).toString(16);
  const magnitude = fromHex(digits.length % 2 === 1 ? `0${digits}` : digits).reverse();
  return { bytes: [1, Number(number < 0n), ...varint(BigInt(magnitude.length)), ...magnitude], order, text };
}

/** @param {string} text */
function string(text) {
  if (typeof text !== "string" || /\p{Surrogate}/u.test(text)) throw malformed("a string must be of whole characters");
  return byteString(toUtf8(text), JSON.stringify(text));
}

/** @type {(text: string) => Encoded} */
const address = (text) => byteString(addressBytes(text), text.toLowerCase());

/** @type {(bytes: number[], text: string) => Encoded} */
const byteString = (bytes, text) => ({
  bytes: varint(BigInt(bytes.length)).concat(bytes),
  order: bytes.map(BigInt),
  text,
});

/** @type {(tag: number, part: Encoded) => Encoded} */
const variant = (tag, { bytes, order, text }) => ({ bytes: [tag].concat(bytes), order: [BigInt(tag), order], text });

/** @type {(parts: Encoded[], text: string) => Encoded} */
const tuple = (parts, text) => ({
  bytes: parts.flatMap(({ bytes }) => bytes),
  order: parts.map(({ order }) => order),
  text,
});

/** @type {(items: Encoded[], open?: string, close?: string) => Encoded} */
const sequence = (items, open = "", close = "") => {
  const whole = tuple(items, open + joined(items) + close);
  return { ...whole, bytes: varint(BigInt(items.length)).concat(whole.bytes) };
};

/** @type {(items: Encoded[]) => string} */
const joined = (items) => items.map(({ text }) => text).join(", ");

/** @param {bigint} number */
function varint(number) {
  const bytes = [];
  for (; number >= 0x80n; number >>= 7n) bytes.push(Number(number & 0x7fn) | 0x80);
  return [...bytes, Number(number)];
}

/**
 * The items in SETL's order, each once.
 * @param {Encoded[]} items
 */
function distinct(items) {
  const sorted = items.toSorted((one, other) => compare(one.order, other.order));
  return sorted.filter((item, place) => place === 0 || compare(item.order, sorted[place - 1].order) !== 0);
}

/**
 * Values of one type have orders of one shape, and the type is compared first.
 * @param {Order} one
 * @param {Order} other
 * @returns {number}
 */
function compare(one, other) {
  if (!Array.isArray(one) || !Array.isArray(other)) return Number(one > other) - Number(one < other);
  for (let place = 0; place < Math.min(one.length, other.length); place++) {
    const difference = compare(one[place], other[place]);
    if (difference !== 0) return difference;
  }
  return one.length - other.length;
}

/** @type {(text: unknown, pattern: RegExp) => boolean} */
const matches = (text, pattern) => typeof text === "string" && pattern.test(text);

/** @type {<T>(items: T[]) => T[]} */
export const array = (items) => {
  if (Array.isArray(items)) return items;
  throw malformed("keys, and the parts of a set, list, map or claims, must be arrays");
};

/** @type {(given: unknown, name: string) => void} */
const requireOneField = (given, name) => {
  if (typeof given === "object" && given !== null && Object.keys(given).length === 1) return;
  throw malformed(`${name} must be an object of exactly one field, which names its type`);
};
