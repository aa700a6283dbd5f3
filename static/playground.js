/**
 * The playground: a first payment, keys, the contract editor, and messages written by hand.
 * @module
 */

import { accountLink, all, element, find, grouped, note, onPress, sleep } from "./dom.js";
import { attachEditor } from "./editor.js";
import { api, failure, page, perform, Problem } from "./gateway.js";
import { addKey, ensureKeys, forgetKeys, fund, keyNamed, keys, send } from "./keyring.js";
import { swap } from "./live.js";
import { outcome, prepare } from "./signing.js";
import { describe } from "./verdict.js";

const TYPING_PAUSE_MS = 500;
const HEADER = /^\s*(?:parallel\s+)?[\w']+\s*\[([^\]]*)\]/;

const source = find("#source", HTMLTextAreaElement);
const editor = attachEditor(source);
const example = find("#example", HTMLSelectElement);
const canSign = document.querySelector("#keys") !== null;

/** @param {string} id */
const place = (id) => find(`#${id}`, HTMLElement);

let latestCheck = 0;

/** Checks the source once typing pauses. An answer that a later edit has overtaken is dropped. */
async function check(delayMs = 0) {
  const mine = ++latestCheck;
  await sleep(delayMs);
  if (mine !== latestCheck) return;
  const report = await api("/v1/checks", { source: source.value }).catch((error) => error);
  if (mine !== latestCheck) return;
  /** @type {{ line?: number }[]} */
  const findings = report instanceof Problem ? [report] : (report.reasons ?? []);
  editor.mark(findings.map(({ line }) => line));
  place("verdict").replaceChildren(report instanceof Error ? failure(report, true) : describe(report));
}

/** The template's parameters, as its header lists them. */
function parameters() {
  return HEADER.exec(source.value.replace(/\/\/.*/g, ""))?.[1]?.trim() ?? "";
}

function labelArguments() {
  if (!canSign) return;
  place("parameters").textContent = `Arguments: ${parameters()}`;
  place("arguments-label").hidden = !parameters();
}

const draftName = () => `fastset.draft.${example.value}`;

source.addEventListener("input", () => {
  // A look at a message, and back, must not lose what was written.
  if (source.value === source.defaultValue) sessionStorage.removeItem(draftName());
  else sessionStorage.setItem(draftName(), source.value);
  place("undo").hidden = source.value === source.defaultValue;
  labelArguments();
  check(TYPING_PAUSE_MS);
});

/** @param {string} text */
function setSource(text) {
  source.value = text;
  source.dispatchEvent(new Event("input"));
  check();
}

onPress("#undo", () => setSource(source.defaultValue));
example.addEventListener("change", () => example.form?.submit());
// Going back restores a form's fields, and the choice must name the example that this page holds.
for (const option of example.options) option.selected = option.defaultSelected;
// What was typed before this script arrived is newer than any draft.
const isEdited = source.value !== source.defaultValue;
setSource(isEdited ? source.value : (sessionStorage.getItem(draftName()) ?? source.defaultValue));

/** @param {import("./keyring.js").NamedKey} key */
async function keyRow({ name, address }) {
  const { balance } = await api(`/v1/accounts/${address}`);
  const attributes = { type: "button", class: "slim fund", "data-name": name, "aria-label": `Fund ${name}` };
  const who = element("span", {}, element("b", {}, `${name} `), accountLink(address));
  const amount = element("span", { class: "amount" }, grouped(balance));
  return element("li", {}, who, amount, element("button", attributes, "Fund"));
}

/** The state and the call forms of the contract that was deployed last, taken from its own page. */
async function showDeployed() {
  const address = sessionStorage.getItem("fastset.deployed");
  if (!address) return;
  const latest = await page(`/accounts/${address}`);
  const [fields, calls] = ["fields", "calls"].map((id) => latest.getElementById(id));
  // A network that was started afresh no longer has it.
  if (!fields || !calls) return sessionStorage.removeItem("fastset.deployed");
  const shown = place("deployed");
  if (shown.dataset.address === address) return swap(place("fields"), fields);
  shown.dataset.address = address;
  const heading = element("h2", {}, "Your contract ", accountLink(address));
  shown.replaceChildren(heading, element("div", { class: "halves" }, calls, fields));
  shown.hidden = false;
  await prepare();
}

let showing = Promise.resolve();

/** Shows balances and fields as they are now. One at a time, so that an older answer cannot come last. */
function showWallet() {
  const show = async () => {
    const rows = await Promise.all((await keys()).map(keyRow));
    place("keys").replaceChildren(...rows);
    place("no-keys").hidden = rows.length > 0;
    await showDeployed();
  };
  showing = showing.then(show).catch((error) => place("keys-outcome").replaceChildren(failure(error)));
  return showing;
}

/**
 * @param {string} id A form that has a choice of keys, a button and a place for the outcome.
 * @param {(key: import("./keyring.js").NamedKey) => Promise<Node>} work
 */
function onSend(id, work) {
  const form = find(`#${id}`, HTMLFormElement);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const [button, shown] = [find("button.primary", HTMLButtonElement, form), find(".outcome", HTMLElement, form)];
    perform(button, shown, async () => work(await keyNamed(find("select", HTMLSelectElement, form).value)));
  });
}

/** @param {import("./keyring.js").NamedKey} key */
async function deploy(key) {
  const input = find("#arguments", HTMLInputElement);
  const values = parameters() ? `[${input.value}]` : "";
  const claims = `${input.dataset.prelude ?? ""}T = template(\n${source.value}\n);\ncontract(T${values})`;
  const receipt = await send(key, claims);
  const contract = receipt.created?.at(-1);
  if (contract) {
    sessionStorage.setItem("fastset.deployed", contract);
    await showWallet();
    place("deployed").scrollIntoView({ block: "nearest" });
  }
  return outcome(receipt, "The contract is deployed, and you can call it below.");
}

/** @param {HTMLButtonElement} button */
function firstPayment(button) {
  perform(button, place("first-outcome"), async () => {
    const alice = await keyNamed("alice");
    const startMs = performance.now();
    const receipt = await send(alice, "transfer(bob, 25)");
    return outcome(receipt, `alice paid bob 25, and it was final in ${Math.round(performance.now() - startMs)} ms.`);
  });
}

/**
 * @param {string} selector
 * @param {(button: HTMLButtonElement) => Promise<unknown>} work
 */
function onKeyButton(selector, work) {
  onPress(selector, (button) => perform(button, place("keys-outcome"), () => work(button).then(() => new Text())));
}

if (canSign) {
  onPress("#first-payment", firstPayment);
  onKeyButton("#add-key", async () => ((await keys()).length ? addKey() : ensureKeys()));
  onKeyButton("button.fund", async ({ dataset }) => fund(await keyNamed(dataset.name ?? "")));
  onKeyButton("#forget-keys", async () => {
    if (confirm("Forget these keys? What they hold and own cannot be used again.")) await forgetKeys();
  });
  const claims = find("#claims", HTMLTextAreaElement);
  onPress("button.preset", ({ dataset }) => (claims.value = dataset.claims ?? ""));
  onSend("deploy", deploy);
  onSend("compose", (key) => send(key, claims.value).then(outcome, (error) => failure(error, true)));
  document.addEventListener("wallet", showWallet);
  showWallet();
  if (!isSecureContext) {
    const why = "Browsers sign only on HTTPS and on localhost. Open this page at one of them.";
    place("first-outcome").replaceChildren(note("waiting", "This page cannot sign", why));
  }
}
// The buttons wait for their listeners and the choices of keys, so that an early click is not lost.
await prepare();
for (const button of all("#playground button[disabled]")) button.removeAttribute("disabled");
