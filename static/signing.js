/**
 * Calling blocks and co-signing with the browser's keys, on a development network.
 * @module
 */

import { all, element, find, note, onPress } from "./dom.js";
import { api, failure, perform } from "./gateway.js";
import { cosign, keyNamed, keys, names, send, wantedKeys } from "./keyring.js";
import { refresh } from "./live.js";

/**
 * @typedef {import("./gateway.js").Receipt} Receipt
 * @typedef {import("./keyring.js").NamedKey} NamedKey
 */

/** @param {string} id */
async function cosignButtons(id) {
  const shared = { type: "button", class: "cosign", "data-id": id };
  const wanted = await wantedKeys(id);
  return wanted.map(({ name }) => element("button", { ...shared, "data-name": name }, `Co-sign as ${name}`));
}

/**
 * What became of a message, with a button for each wanted verifier whose key is here.
 * @param {Receipt} receipt
 * @param {string} done What to say once it has settled.
 */
export async function outcome(receipt, done = "") {
  const link = element("a", { href: `/messages/${receipt.id}` }, "See the message");
  if (receipt.status === "settled") return note("good", "Settled", done && `${done} `, link);
  if (receipt.status !== "awaiting_verifiers") return note("waiting", `It is ${receipt.status}`, link);
  const more = Math.max(...(receipt.missing ?? []).map(({ quorum, signed }) => quorum - signed));
  const buttons = element("div", { class: "row" }, ...(await cosignButtons(receipt.id)));
  const words = `It needs ${more} more signature${more === 1 ? "" : "s"}. `;
  return note("waiting", "Awaiting verifiers", words, link, buttons);
}

/**
 * Fills a choice of keys, and keeps what was chosen.
 * @param {HTMLSelectElement} select
 */
async function fillKeys(select) {
  const offered = await names();
  if ([...select.options].map(({ value }) => value).join() === offered.join()) return;
  const owner = (await keys()).find(({ address }) => address === select.form?.dataset.owner);
  const chosen = select.value || owner?.name;
  select.replaceChildren(...offered.map((name) => new Option(name, name, false, name === chosen)));
}

/**
 * Buttons that are already right are left alone, as one of them may have the focus.
 * @param {HTMLElement} place
 */
async function fillCosigners(place) {
  const buttons = await cosignButtons(place.dataset.id ?? "");
  if (buttons.map(({ textContent }) => textContent).join("") !== place.textContent) place.replaceChildren(...buttons);
}

/** Fills in every place for keys that the page has now. */
export async function prepare() {
  for (const place of all("[data-signing]")) {
    try {
      if (place instanceof HTMLSelectElement) await fillKeys(place);
      else await fillCosigners(place);
    } catch (error) {
      (place.closest("form")?.querySelector(".outcome") ?? place).replaceChildren(failure(error));
    }
  }
}

/** @param {HTMLFormElement} form */
function callText(form) {
  const values = [...form.querySelectorAll("input")].filter(({ name }) => name.startsWith("argument"));
  const written = values.map(({ value, dataset }) => (dataset.type === "String" ? JSON.stringify(value) : value));
  return `${form.dataset.block}(${written.join(", ")})`;
}

/**
 * Sends the call that a form describes. An instance block that cannot be called on the contract itself goes through
 * the key's own instance, which is created if it has none.
 * @param {HTMLFormElement} form
 * @param {NamedKey} key
 */
async function call(form, key) {
  const { route, parallel, target = "" } = form.dataset;
  const deposit = String(new FormData(form).get("deposit") ?? "").trim();
  const paying = (/** @type {string} */ to) => (deposit ? [`transfer(${to}, ${deposit})`] : []);
  const owned = route === "own_instance" && (await api(`/v1/instances?owner=${key.address}&of=${target}&limit=1`));
  const existing = owned ? owned.items[0]?.address : target;
  const preparation = existing ? paying(existing) : [`mine = instance(${target})`, ...paying("mine")];
  if (parallel === undefined) return send(key, [...preparation, `${existing ?? "mine"}.${callText(form)}`].join(";\n"));

  // A parallel instance is a lane of its own, so the call is a message apart.
  const prepared = preparation.length ? await send(key, preparation.join(";\n")) : undefined;
  if (prepared && prepared.status !== "settled") return prepared;
  const lane = existing ?? prepared?.created?.[0];
  return send(key, `${lane}.${callText(form)}`, lane);
}

onPress("button.send-call", (button) => {
  const { form } = button;
  if (!form?.reportValidity()) return;
  perform(button, find(".outcome", HTMLElement, form), async () => {
    const key = await keyNamed(find("select", HTMLSelectElement, form).value);
    return outcome(await call(form, key));
  });
});

// The button is the form's first, so Enter presses it. It must not also load the page that writes the message out.
document.addEventListener("submit", (event) => event.submitter?.matches(".send-call") && event.preventDefault());

onPress("button.cosign", (button) => {
  const { name = "", id = "" } = button.dataset;
  const place = button.closest(".outcome") ?? find("#cosign-outcome", HTMLElement);
  perform(button, place, async () => outcome(await cosign(await keyNamed(name), id)));
});

document.addEventListener("wallet", () => {
  if (document.body.dataset.watch === undefined) prepare();
  // Live updates report a gateway that is away.
  else refresh().catch(() => {});
});
document.addEventListener("refreshed", prepare);
prepare();
