// Every kind of page: accessible, within the screen, and proof against strangers' text.
// With SCREENSHOTS set to a folder, a picture of each is saved there.

import AxeBuilder from "@axe-core/playwright";

import { card, expect, linkTo, test } from "./fixtures.js";
import { gallery, HOSTILE } from "./gallery.js";

const LOOKS = {
  light: { colorScheme: "light", viewport: { width: 1280, height: 800 } },
  dark: { colorScheme: "dark", viewport: { width: 1280, height: 800 } },
  phone: { colorScheme: "light", viewport: { width: 375, height: 720 } },
};

for (const [look, options] of Object.entries(LOOKS)) {
  test.describe(look, () => {
    test.use({ ...options, reducedMotion: "reduce" });

    test("every page fits the screen and has no serious axe violation", async ({ page, network, expectedStatuses }) => {
      test.slow();
      expectedStatuses.push(404);
      // A region that is swapped while axe reads it would be judged half gone, and a hidden page is not refreshed.
      await page.addInitScript(() => Object.defineProperty(document, "hidden", { get: () => true }));
      for (const [name, path] of Object.entries((await gallery(network)).paths)) {
        const response = await page.goto(path);
        expect.soft(response.status(), name).toBe(/unknown|missing|search-none/.test(name) ? 404 : 200);
        if (name === "playground") await expect(page.locator("#verdict")).toContainText("Proved");
        if (process.env.SCREENSHOTS) {
          await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${look}.png`, fullPage: true });
        }
        const widthPx = await page.evaluate(() => document.documentElement.scrollWidth);
        expect.soft(widthPx, name).toBeLessThanOrEqual(options.viewport.width);
        // The themes differ in nothing but colour. Legacy mode saves a second page, which only frames need.
        const axe = new AxeBuilder({ page }).options({ preload: false }).setLegacyMode();
        const { violations } = await (look === "dark" ? axe.withRules("color-contrast") : axe).analyze();
        const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
        const found = serious.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`);
        expect.soft(found, name).toEqual([]);
      }
    });
  });
}

test("strangers' text stays text, and its hidden characters show", async ({ page, network, expectedStatuses }) => {
  expectedStatuses.push(400, 404);
  const { paths, hostile, alice } = await gallery(network);
  const given = encodeURIComponent(HOSTILE);
  const showing = [
    paths["message-hostile"],
    paths["token-hostile"],
    `/accounts/${hostile.contract}/fields/name`,
    `/accounts/${hostile.contract}?expression=${given}`,
    `/accounts/${hostile.contract}/call?block=send&argument0=${given}`,
    `/accounts/${alice.address}?view=tokens`,
    `/accounts/${given}`,
    `/messages?with=${given}`,
    `/search?q=${given}`,
    "/claims",
    "/contracts",
  ];
  for (const path of showing) {
    const response = await page.goto(path);
    expect(response.headers()["content-security-policy"], path).toMatch(/^default-src 'none'; script-src 'self';/);
    const markup = await response.text();
    expect(markup, path).toContain("/textarea&gt;");
    for (const raw of ["<img", "<script>", "\u202e", "\u001b"]) expect(markup, path).not.toContain(raw);
  }
  await page.goto(paths["message-hostile"]);
  await expect(card(page, "Claims")).toContainText("\\u{202e}gnp.exe\\u{1b}");
});

test("a huge value is cut short, and the rest is a click away", async ({ page, network }) => {
  const { paths } = await gallery(network);
  for (const name of ["Claims", "Effects"]) {
    await page.goto(paths["message-huge"]);
    await expect(page.locator("main")).not.toContainText("the end");
    await card(page, name).getByRole("link", { name: "See all" }).click();
    await expect(page.locator("main")).toContainText("long the end");
  }
});

test("a locked lane shows its rivals and their voters", async ({ page, network }) => {
  const { locked } = await gallery(network);
  await page.goto("/pending");
  const lanes = page.locator("#locked");
  await expect(lanes).toContainText("no safe recovery exists");
  await expect(linkTo(lanes, locked.rival)).toBeVisible();
  const row = lanes.locator("li", { has: linkTo(page, locked.id) });
  for (const voter of locked.voters) await expect(linkTo(row, voter.address)).toBeVisible();
});

test("a message that did not settle says why", async ({ page, network }) => {
  const { paths } = await gallery(network);
  const reasons = {
    "message-skipped": /It was skipped.*free >= 1/s,
    "message-superseded": /was certified for nonce 1/,
    "message-awaiting": /It needs 1 more signature/,
  };
  for (const [name, reason] of Object.entries(reasons)) {
    await page.goto(paths[name]);
    await expect(page.locator("#reason")).toContainText(reason);
  }
});

test("the choice of theme outlasts the page", async ({ page }) => {
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  await page.goto("/");
  const light = await background();
  await page.getByRole("button", { name: "Switch between light and dark" }).click();
  const dark = await background();
  await page.goto("/validators");
  expect([dark === light, await background()]).toEqual([false, dark]);
});
