// Validators and gateways on loopback, each a process whose binary can be replaced.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

const VALIDATORS = 4;
const GATEWAYS = 2;
/** Far longer than any one step takes, even with a debug build on a busy machine. */
const PATIENCE_MS = 120_000;
/** Below the ports that Linux hands to clients, so that none is taken while its node restarts. */
const PORTS = { from: 20_000, to: 32_000 };

/** Runs a command to its end, and gives its output. It throws unless the command succeeds. */
export async function run(binary, ...words) {
  return (await promisify(execFile)(binary, words, { timeout: PATIENCE_MS })).stdout;
}

/** The first truthy result of `attempt`. */
export async function eventually(what, attempt) {
  const deadline = Date.now() + PATIENCE_MS;
  while (Date.now() < deadline) {
    const result = await attempt();
    if (result) return result;
    await sleep(50);
  }
  throw new Error(`it never came about that ${what}`);
}

async function isFree(port) {
  const server = createServer().listen(port, "127.0.0.1");
  try {
    await once(server, "listening");
  } catch {
    return false;
  }
  await once(server.close(), "close");
  return true;
}

function freePorts(count) {
  return eventually("enough ports in a row are free", async () => {
    const first = PORTS.from + Math.floor(Math.random() * (PORTS.to - PORTS.from - count));
    const found = await Promise.all(Array.from({ length: count }, (_, offset) => isFree(first + offset)));
    return found.every(Boolean) && first;
  });
}

class Node {
  constructor(folder, name, port, command) {
    this.name = name;
    this.url = `http://127.0.0.1:${port}`;
    this.config = join(folder, `${name}.toml`);
    this.log = join(folder, `${name}.log`);
    this.words = [...command, "--config", this.config];
  }

  start(binary) {
    const log = openSync(this.log, "a");
    this.child = spawn(binary, this.words, { stdio: ["ignore", log, log] });
    this.exit = once(this.child, "exit");
    closeSync(log);
  }

  async stop(signal) {
    this.child?.kill(signal);
    await this.exit;
  }

  healthy() {
    return eventually(`${this.name} is healthy`, async () => {
      if (this.child.exitCode !== null) throw new Error(`${this.name} has stopped: see ${this.log}`);
      return (await this.call("/health")).status === 200;
    });
  }

  /** The status and the JSON of the answer. A node that cannot be reached gives the status 0. */
  async call(path, body) {
    const post = body && { method: "POST", body: JSON.stringify(body) };
    try {
      const response = await fetch(this.url + path, { ...post, signal: AbortSignal.timeout(PATIENCE_MS) });
      return { status: response.status, json: await response.json() };
    } catch (error) {
      return { status: 0, json: { detail: error.message } };
    }
  }

  /** The JSON of an answer that must be a success. */
  async ask(path, body) {
    const { status, json } = await this.call(path, body);
    if (status !== 200 && status !== 202) throw new Error(`${this.name}${path}: ${status} ${JSON.stringify(json)}`);
    return json;
  }
}

/** Has `binary` write a development network into `folder`. The gateways share no database. Nothing is started. */
export async function layOut(binary, folder) {
  const base = await freePorts(VALIDATORS + GATEWAYS);
  await run(binary, "init", folder, "--dev", "--validators", String(VALIDATORS), "--base-port", String(base));
  const validators = [];
  for (let index = 0; index < VALIDATORS; index++) {
    validators.push(new Node(folder, `validator-${index}`, base + index, ["validator"]));
  }
  const config = await readFile(join(folder, "gateway.toml"), "utf8");
  const gateways = [];
  for (let index = 0; index < GATEWAYS; index++) {
    const port = base + VALIDATORS + index;
    const gateway = new Node(folder, `gateway-${index}`, port, ["gateway", "--listen", `127.0.0.1:${port}`]);
    await writeFile(gateway.config, config.replace('data = "gateway"', `data = "${gateway.name}"`));
    gateways.push(gateway);
  }
  return { validators, gateways };
}
