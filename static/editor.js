/**
 * Colours SETL as it is typed. The text area is transparent, and a coloured copy of its text lies under it.
 * @module
 */

import { element, find } from "./dom.js";

const TOKENS = {
  comment: /\/\/.*/,
  string: /"(?:\\.|[^"\\])*"?/,
  number: /\b(?:0x[\da-fA-F]*|\d+|true|false|infinity|empty|nil)\b/,
  type: /\b(?:Int|Bool|String|Bytes|Address|Set|List|Claims)\b/,
  keyword: /\b(?:template|contract|instance|constructor|parallel|if|else|and|or|not|in|admit|skip)\b/,
  builtin: /\b(?:transfer|claim|verify|apply|size|time|balanceOf|isSettled)\b/,
};
const KINDS = Object.keys(TOKENS);
const ANY_TOKEN = new RegExp(Object.values(TOKENS).map(({ source }) => `(${source})`).join("|"));

/** @param {string} text */
function colouredLine(text) {
  const line = element("span", { class: "line" });
  // Splitting gives the text before each token, and then one group for each kind.
  text.split(ANY_TOKEN).forEach((piece, place) => {
    const kind = KINDS[(place % (KINDS.length + 1)) - 1];
    // The copy must be as long as the original, so nothing in it is rewritten.
    if (piece) line.append(kind ? element("span", { class: `t-${kind}` }, new Text(piece)) : piece);
  });
  return line;
}

/** @param {HTMLTextAreaElement} area */
export function attachEditor(area) {
  const copy = find(".source", HTMLElement, area.parentElement ?? document);
  copy.ariaHidden = "true";
  const paint = () => copy.replaceChildren(...area.value.split("\n").map(colouredLine));
  area.addEventListener("input", paint);
  paint();
  return {
    /** @param {(number | undefined)[]} lines From 1. */
    mark(lines) {
      [...copy.children].forEach((line, place) => line.classList.toggle("marked", lines.includes(place + 1)));
    },
  };
}
