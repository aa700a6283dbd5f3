// A development network on loopback, and a client that signs for it.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { keyFromSeed, newSeed, signMessage, signVerification } from "../../static/fastset.js";

const START_TIMEOUT_MS = 60_000;

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export const example = (name) => readFile(new URL(`../../examples/${name}.setl`, import.meta.url), "utf8");

export class Network {
  static async start(...flags) {
    const network = new Network();
    const listen = `127.0.0.1:${await freePort()}`;
    network.url = `http://${listen}`;
    network.folder = await mkdtemp(join(tmpdir(), "fastset-browser-"));
    network.child = spawn(process.env.FASTSET, ["dev", "--listen", listen, "--data", network.folder, ...flags]);
    network.exit = once(network.child, "exit");
    let output = "";
    for (const stream of [network.child.stdout, network.child.stderr]) stream.on("data", (text) => (output += text));
    const deadline = Date.now() + START_TIMEOUT_MS;
    while (!(await fetch(`${network.url}/health`).catch(() => undefined))?.ok) {
      if (network.child.exitCode !== null || Date.now() > deadline) {
        await network.stop();
        throw new Error(`the network did not start:\n${output}`);
      }
      await sleep(50);
    }
    network.info = await network.api("/v1/network");
    return network;
  }

  async stop() {
    this.child.kill("SIGKILL");
    await this.exit;
    await rm(this.folder, { recursive: true, force: true });
  }

  async api(path, body) {
    const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
    const response = await fetch(this.url + path, body && post);
    if (!response.ok) throw new Error(`${path}: ${await response.text()}`);
    return response.json();
  }

  /** New keys, each holding 10,000. */
  people(count) {
    const person = async () => {
      const key = await keyFromSeed(newSeed());
      const { id } = await this.api("/v1/faucet", { address: key.address, amount: "10000" });
      await this.api(`/v1/messages/${id}?wait=60`);
      return key;
    };
    return Promise.all(Array.from({ length: count }, person));
  }

  async sign(key, claims) {
    const { nonce } = await this.api(`/v1/accounts/${key.address}`);
    return signMessage({ network: this.info.id, account: key.address, nonce, time: String(Date.now()), claims }, key);
  }

  submit(submission) {
    return this.api("/v1/messages?wait=60", submission);
  }

  async send(key, claims) {
    return this.submit(await this.sign(key, claims));
  }

  async cosign(key, { id }) {
    const { message } = await this.api(`/v1/messages/${id}`);
    return this.api(`/v1/messages/${id}/verifications?wait=60`, await signVerification(message, key));
  }

  /** The receipt, with the addresses of the template and the contract. */
  async deploy(key, source, values = "") {
    const receipt = await this.send(key, `T = template(${source}\n);\ncontract(T${values})`);
    return { ...receipt, template: receipt.created[0], contract: receipt.created[1] };
  }
}
