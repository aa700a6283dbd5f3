/**
 * What every page does with scripts on: the search key, the theme switch, copying, ageing times and live updates.
 * The rest is loaded only when it is used.
 * @module
 */

import { all, find, onPress, sleep } from "./dom.js";
import { follow, togglePause } from "./live.js";

const COPIED_MS = 1200;
/** @type {[string, number, number][]} A unit, its length in seconds, and how many it takes to be used. */
const UNITS = [["days", 86_400, 2], ["h", 3600, 1], ["min", 60, 1], ["s", 1, 1]];

document.addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.matches("input, textarea, select");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  const box = find("#search", HTMLInputElement);
  box.focus();
  box.select();
});

onPress("button.theme", () => {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
  try {
    localStorage.setItem("fastset.theme", dataset.theme);
  } catch {
    // Storage is switched off: the choice lasts for this page.
  }
});

onPress("button.copy", async (button) => {
  try {
    await navigator.clipboard.writeText(button.dataset.copy ?? "");
  } catch {
    // Only HTTPS and localhost have a clipboard. Elsewhere the text is selected, ready for Ctrl+C.
    if (button.previousElementSibling) getSelection()?.selectAllChildren(button.previousElementSibling);
    return;
  }
  button.classList.add("copied");
  await sleep(COPIED_MS);
  button.classList.remove("copied");
});

/** @type {WeakMap<Element, number>} */
const shownAtMs = new WeakMap();

/** Ages each time by how long it has been shown, so that a wrong clock in the browser does not matter. */
function ageTimes() {
  for (const time of all("time[data-age]")) {
    const sinceMs = shownAtMs.get(time) ?? Date.now();
    shownAtMs.set(time, sinceMs);
    const seconds = (Number(time.dataset.age) + Date.now() - sinceMs) / 1000;
    const unit = UNITS.find(([, length, least]) => Math.abs(seconds) >= length * least);
    const length = unit && `${Math.floor(Math.abs(seconds) / unit[1]).toLocaleString("en-US")} ${unit[0]}`;
    const text = !length ? "just now" : seconds > 0 ? `${length} ago` : `in ${length}`;
    if (time.textContent !== text) time.textContent = text;
  }
}
ageTimes();
setInterval(ageTimes, 1000);
document.addEventListener("refreshed", ageTimes);

onPress("button.live", togglePause);
onPress("#check-certificate", async (button) => (await import("./certificate.js")).check(button));
onPress("#check-balances", async (button) => (await import("./balances.js")).check(button));
onPress("#find-race", async (button) => (await import("./verdict.js")).findRace(button));
follow();

if (document.querySelector("#playground")) import("./playground.js");
/** Only a development network's pages have places for keys. */
const loadSigning = () => document.querySelector("[data-signing]") && import("./signing.js");
loadSigning();
document.addEventListener("refreshed", loadSigning);
