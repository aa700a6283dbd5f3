// The module beside the real binary, which FASTSET names. FASTSET_GATEWAY is a development network.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";

import { networkOf } from "../../../static/fastset.js";
import { cases, genesis, id } from "./cases.js";

const { FASTSET, FASTSET_GATEWAY } = process.env;
const folder = mkdtempSync(join(tmpdir(), "fastset-"));
after(() => rmSync(folder, { recursive: true }));

test("the validators' check gives every certificate the module's verdict", () => {
  writeFileSync(join(folder, "genesis.json"), JSON.stringify(genesis));
  for (const [code, certificates] of Object.entries(cases)) {
    for (const [name, certificate] of Object.entries(certificates)) {
      const command = ["verify", "-", "--genesis", join(folder, "genesis.json"), "--json"];
      const { status, stdout } = spawnSync(FASTSET, command, { input: JSON.stringify(certificate) });
      assert.deepEqual([status, JSON.parse(stdout).id], code === "good" ? [0, id] : [1, undefined], name);
    }
  }
});

test("a served genesis gives the served id and quorum", async () => {
  const get = async (path) => (await fetch(FASTSET_GATEWAY + path)).json();
  const { id, quorum, validators } = await get("/v1/network");
  assert.deepEqual(await networkOf(await get("/v1/genesis")), { id, quorum, validators });
});

test("the manual's example settles a payment", () => {
  const [, example] = readFileSync(new URL("../../../docs/wallet.md", import.meta.url), "utf8").match(/```js\n(.*?)```/s);
  copyFileSync(new URL("../../../static/fastset.js", import.meta.url), join(folder, "fastset.js"));
  writeFileSync(join(folder, "package.json"), '{"type": "module"}');
  writeFileSync(join(folder, "example.js"), example);
  const { stdout, stderr } = spawnSync(process.execPath, [join(folder, "example.js")], { encoding: "utf8" });
  assert.match(stdout, /^final: [0-9a-f]{64}$/m, stderr);
});
