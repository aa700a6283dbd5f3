/**
 * The independence checker's report, with the race that explains it.
 * @module
 */

import { diagnostic, element, find, note } from "./dom.js";
import { api, perform } from "./gateway.js";

/**
 * @typedef {{ message: string, line?: number, hint?: string }} Finding
 * @typedef {object} Report
 * @property {"proved" | "unproved"} verdict
 * @property {Finding[]} reasons
 * @property {Finding[]} warnings
 * @property {{ description: string, scenario: string }} [race]
 */

/** @param {Finding} finding */
function remark({ message, line, hint }) {
  const advice = hint ? [" ", element("span", { class: "muted" }, ...diagnostic(hint))] : [];
  return element("p", {}, ...diagnostic(line ? `Line ${line}: ${message}` : message), ...advice);
}

/** @param {Report} report */
function raceOf({ race }) {
  if (!race) return note("info", "No race was found", "The search is bounded, so this does not prove the code safe.");
  const summary = element("summary", {}, "Replay it with fastset run");
  const replay = element("details", { class: "rest" }, summary, element("pre", {}, race.scenario));
  return note("bad", "A race", element("pre", {}, race.description), replay);
}

/** @param {Report} report */
export function describe(report) {
  const proved = "Calls from different accounts give the same result in any order, whatever the arguments.";
  const unproved = () => [note("waiting", "Unproved", ...report.reasons.map(remark)), raceOf(report)];
  const notes = report.verdict === "proved" ? [note("good", "Proved", proved)] : unproved();
  if (report.warnings.length) notes.push(note("info", "Worth a look", ...report.warnings.map(remark)));
  return element("div", { class: "stack tight" }, ...notes);
}

/** @param {HTMLButtonElement} button */
export function findRace(button) {
  return perform(button, find("#race-outcome", HTMLElement), async () => {
    const { source } = await api(button.dataset.source ?? "");
    return raceOf(await api("/v1/checks", { source }));
  });
}
