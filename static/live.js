/**
 * Keeps the parts of a page that are marked `data-live` current, by fetching the page again and swapping them.
 * The server's rendering is thus the only one. A settlement prompts a fetch; a timer covers what has no event.
 * @module
 */

import { all, sleep } from "./dom.js";
import { page } from "./gateway.js";

const POLL_MS = 2500;
/** However busy the network, a page is fetched no more often than this. */
const MIN_GAP_MS = 1000;
const OFFLINE_POLL_MS = 5000;

/**
 * Whether swapping the region would take something from under the reader.
 * @param {HTMLElement} region
 */
function isInUse(region) {
  const selection = getSelection();
  const isSelected = selection !== null && !selection.isCollapsed && selection.containsNode(region, true);
  return isSelected || region.querySelector("[data-key] a:hover, :focus-visible, [aria-busy=true]") !== null;
}

/**
 * @param {HTMLElement} region
 * @param {HTMLElement} fresh
 */
export function swap(region, fresh) {
  const known = new Set(all("[data-key]", region).map((item) => item.dataset.key));
  for (const item of all("[data-key]", fresh)) item.classList.toggle("fresh", !known.has(item.dataset.key));
  const wasOpen = [...region.querySelectorAll("details")].map((details) => details.open);
  fresh.querySelectorAll("details").forEach((details, place) => (details.open = wasOpen[place] ?? details.open));
  region.replaceWith(fresh);
}

/** @param {Document} within */
const regionsOf = (within) => all("[data-live]", within).map((region) => region.id).join();

let [asked, shown] = [0, 0];

/** Brings the page up to date now. An answer that a later one has overtaken is dropped. */
export async function refresh() {
  const mine = ++asked;
  const latest = await page(location.href);
  if (mine < shown) return;
  shown = mine;
  document.title = latest.title;
  if (latest.body.dataset.phase !== document.body.dataset.phase || regionsOf(latest) !== regionsOf(document)) {
    // The subject has become something else, such as a pending message that has settled.
    document.querySelector("main")?.replaceWith(...all("main", latest));
    for (const name of ["phase", "watch"]) {
      const value = latest.body.dataset[name];
      if (value === undefined) delete document.body.dataset[name];
      else document.body.dataset[name] = value;
    }
  } else {
    for (const region of all("[data-live]")) {
      const fresh = latest.getElementById(region.id);
      if (fresh && !isInUse(region)) swap(region, fresh);
    }
  }
  document.dispatchEvent(new Event("refreshed"));
}

/**
 * Waits for the next settlement that bears on the page, or for the timer. The stream is closed after one event, so a
 * busy network cannot flood the browser.
 * @param {string} account Empty for the whole network.
 */
async function nextChange(account) {
  const events = new EventSource(account ? `/v1/events?account=${account}` : "/v1/events");
  await Promise.race([new Promise((resolve) => events.addEventListener("settled", resolve)), sleep(POLL_MS)]);
  events.close();
}

/** @param {"live" | "paused" | "offline"} state */
function show(state) {
  for (const button of all("button.live")) {
    button.dataset.state = state;
    button.textContent = { live: "Live", paused: "Paused", offline: "Reconnecting" }[state];
    button.title = state === "paused" ? "Resume live updates" : "Pause live updates";
  }
}

let isPaused = false;

export function togglePause() {
  isPaused = !isPaused;
  show(isPaused ? "paused" : "live");
}

/** Refreshes for as long as the page says that it can change. */
export async function follow() {
  const isWanted = () => !isPaused && !document.hidden;
  while (document.body.dataset.watch !== undefined) {
    const gap = sleep(MIN_GAP_MS);
    if (isWanted()) await nextChange(document.body.dataset.watch);
    if (isWanted()) {
      const isOnline = await refresh().then(() => true, () => false);
      if (!isPaused) show(isOnline ? "live" : "offline");
      if (!isOnline) await sleep(OFFLINE_POLL_MS);
    }
    await gap;
  }
}
