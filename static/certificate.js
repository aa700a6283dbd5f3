/**
 * Checks a message's certificate in the browser.
 * @module
 */

import { accountLink, element, find, note } from "./dom.js";
import { checkCertificate, FastSetError, networkOf } from "./fastset.js";
import { api, perform } from "./gateway.js";

/** @param {string} id */
async function verdict(id) {
  const [certificate, genesis] = await Promise.all([api(`/v1/messages/${id}/certificate`), api("/v1/genesis")]);
  const invalid = (/** @type {string} */ why) => note("bad", "The certificate is not valid", why);
  try {
    // The network's id is a hash of its genesis, so the validators are vouched for by the id that the reader is shown.
    const network = await networkOf(genesis);
    const checked = await checkCertificate(certificate, network);
    if (checked.id !== id) return invalid(`It certifies another message, ${checked.id}.`);
    const count = `${checked.voters.length} of ${network.validators.length} validators signed this exact message`;
    const voters = checked.voters.map((voter) => element("li", {}, "✓ ", accountLink(voter)));
    const networkId = element("p", { class: "small" }, "Network ", element("code", {}, network.id));
    const words = `Your browser found that ${count}. It takes ${network.quorum}.`;
    return note("good", "The certificate is valid", words, element("ul", {}, ...voters), networkId);
  } catch (error) {
    if (error instanceof FastSetError && error.code !== "unsupported") return invalid(`Reason: ${error.message}.`);
    throw error;
  }
}

/** @param {HTMLButtonElement} button */
export function check(button) {
  return perform(button, find("#certificate-outcome", HTMLElement), () => verdict(button.dataset.id ?? ""));
}
