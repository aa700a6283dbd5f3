// A rolling upgrade under traffic: node upgrade.js OLD_BINARY NEW_BINARY

import assert from "node:assert/strict";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { checkCertificate, messageId, signVerification } from "../../static/fastset.js";
import { eventually, layOut, run } from "./nodes.js";
import { Traffic } from "./traffic.js";

/** How many messages must settle in each mix of old and new nodes, and while each node is down. */
const MESSAGES_PER_STAGE = 60;

const [oldBinary, newBinary] = process.argv.slice(2);
const folder = await mkdtemp(join(tmpdir(), "fastset-upgrade-"));
const { validators, gateways } = await layOut(oldBinary, folder);
const nodes = [...validators, ...gateways];

async function moreSettle(traffic) {
  const goal = traffic.settled.length + MESSAGES_PER_STAGE;
  await eventually("the traffic goes on", () => traffic.settled.length >= goal);
}

/** Runs a wallet's command. Old and new binaries use one wallet, in that order. */
function wallet(binary, gateway, ...words) {
  return run(binary, ...words, "--wallet", join(folder, "wallet"), "--gateway", gateway.url);
}

async function payByWallet(binary, gateway, payee) {
  await wallet(binary, gateway, "pay", payee.address, "1");
  payee.balance += 1;
}

/** Leaves a message waiting for its verifier at a gateway. The function that it gives finishes the message. */
async function leaveWaiting(traffic, gateway) {
  const owner = await traffic.newPerson();
  const verifier = await traffic.newPerson();
  const submission = await traffic.sign(owner, `verify(${verifier.address}, 1); claim("waited")`);
  const { id, status } = await gateway.ask("/v1/messages", submission);
  assert.equal(status, "awaiting_verifiers");
  return async () => {
    await gateway.ask(`/v1/messages/${id}/verifications`, await signVerification(submission.message, verifier.key));
    await traffic.settle(owner, submission);
  };
}

/** Has every validator vote for a message. The function that it gives checks that they remember, and finishes it. */
async function leaveVotes(traffic) {
  const owner = await traffic.newPerson();
  const submission = await traffic.sign(owner, 'claim("voted")');
  for (const validator of validators) await validator.ask("/v1/votes", submission);
  return async () => {
    const rival = await traffic.sign(owner, 'claim("rival")');
    for (const validator of validators) {
      const { json } = await validator.call("/v1/votes", rival);
      assert.equal(json.code, "conflict", `${validator.name} has forgotten its vote`);
    }
    await traffic.settle(owner, submission);
  };
}

/** Replaces each node in turn. One gateway goes early and one last, so that each binary meets mixed validators. */
async function roll(traffic, payee) {
  const order = [validators[0], gateways[0], ...validators.slice(1), gateways[1]];
  await moreSettle(traffic);
  for (const [step, node] of order.entries()) {
    // Every other node is killed, so that the new binary also meets journals that were never closed.
    await node.stop(step % 2 === 0 ? "SIGTERM" : "SIGKILL");
    await moreSettle(traffic);
    node.start(newBinary);
    await node.healthy();
    await moreSettle(traffic);
    await payByWallet(step < order.length / 2 ? oldBinary : newBinary, gateways[step % 2], payee);
    console.log(`${node.name} is upgraded, and ${traffic.settled.length} messages have settled`);
  }
}

async function awaitEqualHeights() {
  await eventually("all nodes have settled as much as each other", async () => {
    const answers = nodes.map((node) => node.call(gateways.includes(node) ? "/health" : "/v1/status"));
    const heights = (await Promise.all(answers)).map(({ json }) => json.height);
    return heights.every((height) => height !== undefined && height === heights[0]);
  });
}

/** A node must hold a good certificate for all that was called settled, and the balances that follow from it. */
async function checkNothingIsLost(node, traffic) {
  for (const { id, message } of traffic.settled) {
    const certificate = await node.ask(`/v1/accounts/${message.account}/certificates/${message.nonce}`);
    await checkCertificate(certificate, traffic.network);
    assert.equal(await messageId(certificate.message), id, node.name);
  }
  for (const { address, nonce, balance, coins } of traffic.people) {
    const account = await node.ask(`/v1/accounts/${address}`);
    assert.deepEqual([account.nonce, account.balance], [String(nonce), String(balance)], `${address} at ${node.name}`);
    if (gateways.includes(node)) {
      const { value } = await node.ask("/v1/queries", { expression: `${traffic.coin}.balance[${address}]` });
      assert.equal(value, String(coins), `the coins of ${address} at ${node.name}`);
    }
  }
}

async function main() {
  for (const node of nodes) node.start(oldBinary);
  for (const node of nodes) await node.healthy();
  const traffic = new Traffic(await gateways[0].ask("/v1/network"), gateways);
  await traffic.prepare();
  const payee = await traffic.newPerson();
  await run(oldBinary, "key", "new", "alice", "--wallet", join(folder, "wallet"));
  await wallet(oldBinary, gateways[0], "faucet", "1000");
  const unfinished = [await leaveWaiting(traffic, gateways[0]), await leaveWaiting(traffic, gateways[1])];
  await awaitEqualHeights();
  unfinished.push(await leaveVotes(traffic));

  await Promise.all([traffic.run(), roll(traffic, payee).finally(() => traffic.stop())]);

  for (const finish of unfinished) await finish();
  await awaitEqualHeights();
  for (const node of nodes) await checkNothingIsLost(node, traffic);
  // The audit compares the validators' whole states, contracts included.
  await run(newBinary, "audit", "--config", gateways[0].config);
  console.log(`All ${nodes.length} nodes agree, and each holds the ${traffic.settled.length} messages that settled.`);
}

let failure;
try {
  await main();
} catch (error) {
  failure = error;
}
await Promise.all(nodes.map((node) => node.stop("SIGKILL")));
if (failure) {
  console.error(failure);
  console.error(`The nodes' stores and logs are kept in ${folder}`);
  process.exit(1);
}
await rm(folder, { recursive: true });
