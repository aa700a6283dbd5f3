import { readFile } from "node:fs/promises";

import { card, expect, figure, linkTo, test } from "./fixtures.js";
import { gallery } from "./gallery.js";

test("search takes an id, an address, a link, a prefix, a nonce or a name", async ({ page, network }) => {
  const { call, alice, token } = await gallery(network);
  const searches = [
    [`  0x${call.id.toUpperCase()} `, call.id],
    [`https://elsewhere.example/messages/${call.id}?x=1`, call.id],
    [call.id.slice(0, 9), call.id],
    [alice.address.toUpperCase(), alice.address],
    [`${alice.address.slice(0, 8)}…${alice.address.slice(-6)}`, alice.address],
    [token.contract.slice(0, 14), token.contract],
    [`${alice.address}:0`, token.id],
    ["waln", token.contract],
  ];
  for (const [typed, found] of searches) {
    await page.goto("/validators");
    await page.keyboard.press("/");
    await expect(page.getByRole("textbox", { name: "Search" })).toBeFocused();
    await page.keyboard.insertText(typed);
    await page.keyboard.press("Enter");
    await expect(page, typed).toHaveURL(new RegExp(`/${found}$`));
  }
});

test("search says why it found nothing", async ({ page, network, expectedStatuses }) => {
  expectedStatuses.push(404);
  const { address } = (await network.people(1))[0];
  await page.goto(`/search?q=${address.slice(0, -1)}${address.endsWith("q") ? "p" : "q"}`);
  await expect(page.locator("main")).toContainText("checksum");
  await page.goto(`/search?q=${address}:7`);
  await expect(page.locator("main")).toContainText("Its next nonce is 0");
});

test.describe("with JavaScript off", () => {
  test.use({ javaScriptEnabled: false });

  test("a reader goes from a search to a token, its holders, a query and a message", async ({ page, network }) => {
    const { bob, call } = await gallery(network);
    await page.goto("/");
    await expect(page.locator(".chart")).toHaveCount(2);
    await expect(page.getByRole("button")).toHaveCount(0);
    await page.getByRole("textbox", { name: "Search" }).fill("Walnut");
    await page.keyboard.press("Enter");
    await expect(card(page, "Source")).toContainText("balance[to] += amount");
    await page.getByLabel("Any SETL expression").fill(`this.balance[${bob.address}] + 1`);
    await page.getByRole("button", { name: "Evaluate" }).click();
    await expect(page.locator("#answer")).toContainText("1,200,001");
    await page.getByRole("link", { name: "Holders" }).click();
    await expect(page.locator("tbody tr").nth(1)).toContainText(/1,200,000.*24\.0%/);
    await page.getByRole("link", { name: "Calls" }).click();
    await linkTo(page, call.id).click();
    await expect(card(page, "What happened")).toContainText("received 40,000 of Walnut");
    await expect(card(page, "The seven steps")).toContainText("7 of 7 done");
  });

  test("a history can be paged, filtered and downloaded", async ({ page, network }) => {
    const { paths, call } = await gallery(network);
    const rows = page.locator("#history .feed > li");
    await page.goto(paths.account);
    const total = Number(await figure(page, "Messages").textContent());
    await expect(rows).toHaveCount(25);
    await page.getByRole("link", { name: "Next page" }).click();
    await expect(rows).toHaveCount(total - 25);
    await page.getByText("Filters").click();
    await page.getByLabel("Kind").selectOption("Claims");
    await page.getByLabel("Direction").selectOption("Sent");
    await page.getByRole("button", { name: "Apply" }).click();
    await expect(rows).toHaveCount(3);
    const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("All as CSV").click()]);
    const file = await readFile(await download.path(), "utf8");
    expect(file).toMatch(new RegExp(`${call.id}.*,token,out,,40000,.*,Walnut,`));
  });

  test("a form writes out a call for the wallet", async ({ page, network }) => {
    const { token, bob } = await gallery(network);
    await page.goto(`/accounts/${token.contract}`);
    const block = page.locator(".block", { hasText: "send(to, amount)" });
    await block.locator("summary").click();
    await block.getByLabel("to: Address").fill(bob.address);
    await block.getByLabel("amount: Int").fill("5");
    await block.getByRole("button", { name: "Write it out" }).click();
    await expect(page.locator(".command")).toContainText(`fastset send '${token.contract}.send(${bob.address}, 5)'`);
  });
});
