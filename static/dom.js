/**
 * Building and finding elements. Text goes into a page only as text nodes.
 * @module
 */

/** @typedef {Node | string} Child */

const DECEPTIVE = /(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/**
 * Text with each character that could hide or reorder its neighbours written as `\u{…}`.
 * @param {string} text
 */
export function visible(text) {
  return text.replace(DECEPTIVE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.map((child) => (typeof child === "string" ? visible(child) : child)));
  return made;
}

/**
 * An element that the page is known to have.
 * @template {Element} Found
 * @param {string} selector
 * @param {new () => Found} type
 * @param {ParentNode} within
 * @returns {Found}
 */
export function find(selector, type, within = document) {
  const found = within.querySelector(selector);
  if (found instanceof type) return found;
  throw new Error(`the page has no ${selector}`);
}

/**
 * @param {string} selector
 * @param {ParentNode} within
 * @returns {HTMLElement[]}
 */
export function all(selector, within = document) {
  return [...within.querySelectorAll(selector)].filter((found) => found instanceof HTMLElement);
}

/**
 * Listens for clicks on every element that matches, now or later.
 * @param {string} selector
 * @param {(button: HTMLButtonElement) => void} listener
 */
export function onPress(selector, listener) {
  document.addEventListener("click", ({ target }) => {
    const button = target instanceof Element ? target.closest(selector) : null;
    if (button instanceof HTMLButtonElement) listener(button);
  });
}

/**
 * @param {"good" | "waiting" | "bad" | "info"} tone
 * @param {string} title
 * @param {Child[]} children
 */
export function note(tone, title, ...children) {
  return element("div", { class: `note ${tone}` }, element("strong", {}, title), ...children);
}

/**
 * One of the gateway's diagnostics as a sentence, with what it puts in backticks as code.
 * @param {string} words
 * @returns {Child[]}
 */
export function diagnostic(words) {
  const sentence = words.charAt(0).toUpperCase() + words.slice(1).replace(/\.?$/, ".");
  return sentence.split("`").map((piece, place) => (place % 2 ? element("code", {}, piece) : piece));
}

/**
 * A link to an account, with its address cut short.
 * @param {string} address
 */
export function accountLink(address) {
  const short = `${address.slice(0, 8)}…${address.slice(-6)}`;
  return element("a", { class: "mono id", href: `/accounts/${encodeURIComponent(address)}`, title: address }, short);
}

/** @param {string} decimal */
export function grouped(decimal) {
  return BigInt(decimal).toLocaleString("en-US");
}

/** @param {number} delayMs */
export function sleep(delayMs) {
  return new Promise((resolve) => setTimeout(resolve, delayMs));
}
