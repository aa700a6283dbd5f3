// Senders who keep their own books, so that the network's can be checked against them.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";

import { keyFromSeed, newSeed, signMessage } from "../../static/fastset.js";
import { eventually } from "./nodes.js";

const FUNDS = 1_000_000;
const SENDERS = 6;
const TOKEN = await readFile(new URL("../../examples/token.setl", import.meta.url), "utf8");
const deployToken = (supply) => `T = template(${TOKEN}\n); contract(T["Coin", ${supply}])`;

export class Traffic {
  /** Everyone who has been funded, with what they should now hold. */
  people = [];
  /** The id and the message of all that a gateway has called settled. */
  settled = [];
  #senders = [];
  #isStopping = false;

  constructor(network, gateways) {
    this.network = network;
    this.gateways = gateways;
  }

  async newPerson() {
    const key = await keyFromSeed(newSeed());
    const { id } = await this.gateways[0].ask("/v1/faucet", { address: key.address, amount: String(FUNDS) });
    await this.gateways[0].ask(`/v1/messages/${id}/certificate?wait=60`);
    const person = { key, address: key.address, nonce: 0, balance: FUNDS, coins: 0 };
    this.people.push(person);
    return person;
  }

  sign({ key, address, nonce }, claims) {
    const time = String(Date.now());
    return signMessage({ network: this.network.id, account: address, nonce: String(nonce), time, claims }, key);
  }

  /** Sends the same bytes until they settle, to one gateway after another. Each message starts at a different one. */
  async settle(person, submission) {
    let turn = person.nonce;
    const receipt = await eventually(`nonce ${person.nonce} of ${person.address} settles`, async () => {
      const gateway = this.gateways[turn++ % this.gateways.length];
      const { status, json } = await gateway.call("/v1/messages?certificates=false", submission);
      assert.ok([0, 200, 202, 503].includes(status), `${gateway.name} refuses a good message: ${JSON.stringify(json)}`);
      return status === 200 && json;
    });
    this.settled.push({ id: receipt.id, message: submission.message });
    person.nonce++;
    return receipt;
  }

  async send(person, claims) {
    return this.settle(person, await this.sign(person, claims));
  }

  /** Funds the senders, and gives each its share of a new token. */
  async prepare() {
    while (this.#senders.length < SENDERS) this.#senders.push(await this.newPerson());
    const [issuer] = this.#senders;
    this.coin = (await this.send(issuer, deployToken(SENDERS * FUNDS))).created[1];
    await this.send(issuer, this.#senders.map(({ address }) => `${this.coin}.send(${address}, ${FUNDS})`).join("; "));
    for (const sender of this.#senders) sender.coins = FUNDS;
  }

  /** Sends until `stop` is called. */
  run() {
    return Promise.all(this.#senders.map((sender, index) => this.#keepSending(sender, index)));
  }

  stop() {
    this.#isStopping = true;
  }

  /** Payments and calls in turn, and now and then a new contract. */
  async #keepSending(sender, index) {
    for (let step = 1; !this.#isStopping; step++) {
      const payee = this.#senders[(index + step) % SENDERS];
      const amount = 1 + (step % 7);
      if (step % 11 === 0) {
        await this.send(sender, deployToken(step));
      } else if (step % 3 === 0) {
        await this.send(sender, `${this.coin}.send(${payee.address}, ${amount})`);
        sender.coins -= amount;
        payee.coins += amount;
      } else {
        await this.send(sender, `transfer(${payee.address}, ${amount})`);
        sender.balance -= amount;
        payee.balance += amount;
      }
    }
  }
}
