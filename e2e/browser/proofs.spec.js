// Checkpoints, and the check of an account's balances. With SCREENSHOTS set to a folder, pictures are saved there.

import AxeBuilder from "@axe-core/playwright";

import { card, expect, linkTo, test as base } from "./fixtures.js";
import { example, Network } from "./network.js";

const test = base.extend({
  // The usual network admits unproved code, so it has no checkpoints.
  proving: [
    // eslint-disable-next-line no-empty-pattern -- Playwright reads a fixture's dependencies from this pattern.
    async ({}, use) => {
      const network = await Network.start("--checkpoint-seconds", "1");
      const [alice, bob] = await network.people(2);
      const { contract } = await network.deploy(alice, await example("token"), '["Gold", 5000]');
      const { id } = await network.send(alice, `${contract}.send(${bob.address}, 1200); transfer(${bob.address}, 25)`);
      const leaf = () => network.api(`/v1/accounts/${alice.address}/proof`).then(({ leaf }) => leaf, String);
      await expect.poll(leaf).toContain(id);
      const { url, info } = network;
      await use({ url, info, token: contract, account: `${url}/accounts/${bob.address}` });
      await network.stop();
    },
    { scope: "worker" },
  ],
});

async function check(page, url) {
  await page.goto(url);
  await page.getByRole("button", { name: "Check balances in this browser" }).click();
  return page.locator("#balances-outcome");
}

test("the browser proves a balance and a token balance, and says as of when", async ({ page, proving }) => {
  const outcome = await check(page, proving.account);
  await expect(outcome).toContainText(/Proved as of 20\d\d-.* UTC/);
  await expect(outcome.locator("li")).toHaveText([/10,025 in native money/, /1,200 of the token/]);
  await expect(linkTo(outcome, proving.token)).toBeVisible();
  await expect(outcome).toContainText("not of now");
  await expect(outcome).toContainText(proving.info.id);
  await expect(await check(page, `${proving.url}/accounts/${proving.token}`)).toContainText("✓ 0 in native money");
});

const LIES = {
  "a higher balance": [/accounts\/\w+\/proof/, (proof) => (proof.leaf = proof.leaf.replace(" 10025 ", " 99999 ")), "path"],
  "too few signatures": [/accounts\/\w+\/proof/, (proof) => proof.checkpoint.signatures.splice(2), "2 distinct validators"],
  "another token balance": [/fields\/balance\/proof/, (proof) => (proof.rows[2].proof.value += "00"), "hash"],
  "no token balance": [/fields\/balance\/proof/, (proof) => proof.rows.pop(), "lacks a row"],
};

for (const [name, [path, falsify, reason]] of Object.entries(LIES)) {
  test(`the browser refuses ${name}`, async ({ page, proving }) => {
    await page.route(path, async (route) => {
      const json = await (await route.fetch()).json();
      falsify(json);
      await route.fulfill({ json });
    });
    const outcome = await check(page, proving.account);
    await expect(outcome).toContainText(new RegExp(`The proof is not valid.*${reason}`));
    await expect(outcome).not.toContainText("✓");
  });
}

test("an old checkpoint earns a warning", async ({ page, proving }) => {
  await page.clock.setFixedTime(Date.now() + 3_600_000);
  await expect(await check(page, proving.account)).toContainText("the checkpoint is old");
});

test("the page of checkpoints is linked, and gains new ones", async ({ page, proving }) => {
  await page.goto(`${proving.url}/validators`);
  await page.getByRole("link", { name: "Checkpoints →" }).click();
  const newest = card(page, "Recent checkpoints").locator("tbody tr").first();
  await expect(newest.getByRole("img", { name: /[34] of 4 validators/ })).toBeVisible();
  await expect(newest.locator("td").first()).not.toHaveText(await newest.locator("td").first().textContent());
});

test("a network with no checkpoints says so, and offers no check", async ({ page, network }) => {
  await page.goto("/checkpoints");
  await expect(page.locator("main")).toContainText("This network has no checkpoints");
  await page.goto(`/accounts/${network.info.faucet.address}`);
  await expect(page.locator("#check-balances")).toHaveCount(0);
});

const LOOKS = { light: ["light", 1280], dark: ["dark", 1280], phone: ["light", 375] };

for (const [look, [colorScheme, width]] of Object.entries(LOOKS)) {
  test(`both pages fit the screen and have no serious axe violation: ${look}`, async ({ page, proving }) => {
    await page.emulateMedia({ colorScheme, reducedMotion: "reduce" });
    await page.setViewportSize({ width, height: 800 });
    // A hidden page is not refreshed while axe reads it.
    await page.addInitScript(() => Object.defineProperty(document, "hidden", { get: () => true }));
    const visits = {
      checkpoints: () => page.goto(`${proving.url}/checkpoints`),
      "account-proved": async () => expect(await check(page, proving.account)).toContainText("Proved"),
    };
    for (const [name, visit] of Object.entries(visits)) {
      await visit();
      if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${look}.png` });
      expect(await page.evaluate(() => document.documentElement.scrollWidth), name).toBeLessThanOrEqual(width);
      const { violations } = await new AxeBuilder({ page }).options({ preload: false }).setLegacyMode().analyze();
      expect(violations.filter(({ impact }) => impact === "serious" || impact === "critical"), name).toEqual([]);
    }
  });
}
