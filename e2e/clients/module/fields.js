// The contracts of e2e/fixtures/fields, and what each read of them must give.

import { readFileSync } from "node:fs";

import { encodeAddress } from "../../../static/fastset.js";

const fixture = (name) => readFileSync(new URL(`../../fixtures/fields/${name}`, import.meta.url), "utf8");

/** Text whose chunks all differ. */
const lettered = (bytes) => String.fromCharCode(...Array.from({ length: bytes }, (_, offset) => 97 + (offset >> 11)));
const asBytes = (text) => `0x${Buffer.from(text).toString("hex")}`;

const short = `${lettered(2047)}é!`;
const exact = asBytes(lettered(32 * 1024));
const long = lettered(17 * 2048 + 5);

/** The first message creates the accounts, in the order of `ACCOUNTS`. The second gives the contract its texts. */
export const creation = fixture("claims.txt");
export const writing = (contract) => `${contract}.write("${short}", ${exact}, "${long}")`;
export const ACCOUNTS = ["template", "contract", "instance", "in_place"];
export const absent = encodeAddress("contract", new Uint8Array(32).fill(9));

const ofText = (label, field, keys, value) => ({ label, account: "contract", field, keys, holds: { kind: "value", value } });

export const reads = [
  ...JSON.parse(fixture("reads.json")).map((read, number) => ({ label: String(number), ...read })),
  ofText("short", "short", [], { string: short }),
  ofText("exact", "exact", [], { bytes: exact }),
  ofText("long/0", "long", [{ int: "0" }], { bytes: asBytes(long.slice(0, 32 * 1024)) }),
  ofText("long/1", "long", [{ int: "1" }], { bytes: asBytes(long.slice(32 * 1024)) }),
];
