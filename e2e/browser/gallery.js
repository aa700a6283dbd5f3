// Fills a network so that every kind of page has something to show.

import { encodeAddress } from "../../static/fastset.js";
import { example } from "./network.js";

export const HOSTILE =
  `</textarea></title><img src=x onerror=alert(1)>"'><script>alert(2)</script>\u202egnp.exe\u001b[2J`;

/** Two messages for one nonce, with the validators split evenly between them. */
async function splitLane(network, owner, payee) {
  const [first, second] = await Promise.all([1, 2].map((sum) => network.sign(owner, `transfer(${payee}, ${sum})`)));
  const { validators } = network.info;
  const [voters, others] = [validators.slice(0, validators.length / 2), validators.slice(validators.length / 2)];
  const vote = (_, offset) => network.api(`/embedded/${voters.length + offset}/v1/votes`, second);
  const hidden = await Promise.all(others.map(vote));
  const { id } = await network.api("/v1/messages?wait=1", first);
  return { id, rival: hidden[0].id, voters };
}

/** Two certified bookings of one seat. The one that comes second is skipped. */
async function raceForSeat(network, contract, racers) {
  const certificates = [];
  for (const racer of racers) {
    const sent = await network.sign(racer, `${contract}.book()`);
    const votes = [];
    for (const { address } of network.info.validators) {
      votes.push(...(await network.api(`/v1/votes?validator=${address}`, sent)).votes);
    }
    certificates.push({ ...sent, round: 0, votes });
  }
  await network.api("/v1/certificates?wait=60", certificates[0]);
  return network.api("/v1/certificates?wait=60", certificates[1]);
}

async function fill(network) {
  const [alice, bob, carol, dave, erin, mallory] = await network.people(6);
  const [a, b, c] = [alice, bob, carol].map(({ address }) => address);
  const token = await network.deploy(alice, await example("token"), '["Walnut", 5000000]');
  const board = await network.deploy(alice, await example("multisig_dynamic"), `[{${a}, ${b}, ${c}}, 2]`);
  const race = await network.deploy(bob, await example("races/last_seat"), "[1]");
  const skipped = await raceForSeat(network, race.contract, [carol, dave]);
  const purse = await network.send(bob, `purse = instance(${board.contract}); transfer(purse, 700)`);
  const hostile = await network.deploy(mallory, await example("token"), `[${JSON.stringify(HOSTILE)}, 5]`);
  const hostileClaims = `// ${HOSTILE}\n${hostile.contract}.send(${a}, 1); claim(${JSON.stringify(HOSTILE)})`;
  const hostileMessage = await network.send(mallory, hostileClaims);
  const huge = await network.send(mallory, `claim("${"long ".repeat(3000)}the end")`);
  for (let round = 1; round <= 14; round++) {
    await network.send(alice, round % 4 ? `transfer(${b}, ${round * 37})` : `claim("reading", ${round}, true)`);
    await network.send(carol, `transfer(${a}, ${round * 21})`);
  }
  const call = await network.send(alice, `${token.contract}.send(${b}, 1200000); ${token.contract}.send(${c}, 40000)`);
  const multisig = await network.send(carol, `verify({${a}, ${b}}, 2);\ntransfer(${b}, 250)`);
  await network.cosign(alice, multisig);
  await network.cosign(bob, multisig);
  const superseded = await network.send(dave, `verify(${b}, 1)`);
  await network.send(dave, "claim(1)");
  const awaiting = await network.send(dave, `// The rent.\nverify({${a}, ${b}, ${c}}, 2);\ntransfer(${c}, 900)`);
  await network.cosign(bob, awaiting);
  const locked = await splitLane(network, erin, a);

  const paths = {
    home: "/",
    "home-by-hour": "/?span=hour",
    messages: "/messages",
    "messages-filtered-to-none": `/messages?kind=skipped&with=${a}`,
    "message-call": `/messages/${call.id}`,
    "message-deploy": `/messages/${token.id}`,
    "message-multisig": `/messages/${multisig.id}`,
    "message-awaiting": `/messages/${awaiting.id}`,
    "message-superseded": `/messages/${superseded.id}`,
    "message-skipped": `/messages/${skipped.id}`,
    "message-stuck": `/messages/${locked.id}`,
    "message-hostile": `/messages/${hostileMessage.id}`,
    "message-huge": `/messages/${huge.id}`,
    "message-unknown": `/messages/${"0".repeat(64)}`,
    pending: "/pending",
    lane: `/accounts/${erin.address}/lane`,
    accounts: "/accounts",
    account: `/accounts/${a}`,
    "account-unseen": `/accounts/${encodeAddress("user", new Uint8Array(32).fill(9))}`,
    contracts: "/contracts",
    token: `/accounts/${token.contract}?expression=this.supply`,
    "token-hostile": `/accounts/${hostile.contract}`,
    holders: `/accounts/${token.contract}?view=holders`,
    field: `/accounts/${token.contract}/fields/balance`,
    call: `/accounts/${token.contract}/call?block=send&argument0=${b}&argument1=5`,
    "contract-unproved": `/accounts/${race.contract}`,
    instance: `/accounts/${purse.created[0]}`,
    template: `/accounts/${board.template}`,
    claims: "/claims",
    validators: "/validators",
    search: "/search?q=fs1q",
    "search-none": "/search?q=zebra",
    playground: "/playground",
    missing: "/no/such/page",
  };
  return { paths, alice, bob, token, hostile, call, locked };
}

const filled = new WeakMap();

export function gallery(network) {
  if (!filled.has(network)) filled.set(network, fill(network));
  return filled.get(network);
}
