import { expect, test as base } from "@playwright/test";

import { Network } from "./network.js";

export { expect };

export const test = base.extend({
  network: [
    // eslint-disable-next-line no-empty-pattern -- Playwright reads a fixture's dependencies from this pattern.
    async ({}, use) => {
      const network = await Network.start("--allow-unproved");
      await use(network);
      await network.stop();
    },
    { scope: "worker" },
  ],

  baseURL: ({ network }, use) => use(network.url),

  // Every test fails on an error in the console. Chromium logs each refused request as one, so a test that provokes a
  // refusal adds its status to this list.
  expectedStatuses: [
    async ({ page }, use) => {
      const [statuses, errors] = [[], []];
      page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
      page.on("pageerror", (error) => errors.push(error.stack));
      await use(statuses);
      const isExpected = (error) => statuses.some((status) => error.includes(`responded with a status of ${status}`));
      expect(errors.filter((error) => !isExpected(error))).toEqual([]);
    },
    { auto: true },
  ],
});

/** The card with this heading. */
export const card = (page, name) =>
  page.locator(".card", { has: page.getByRole("heading", { name, exact: true, level: 2 }) });

/** The headline figure with this label. */
export const figure = (page, label) => page.locator(".stats > div", { hasText: label }).locator("dd");

export const linkTo = (within, subject) => within.locator(`a[href$="/${subject}"]`);
