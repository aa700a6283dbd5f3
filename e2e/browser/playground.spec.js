import { card, expect, test } from "./fixtures.js";

const press = (within, name) => within.getByRole("button", { name, exact: true }).click();
const balance = (page, name) => page.locator("#keys li", { hasText: name }).locator(".amount");

async function deploy(page, example) {
  await page.goto(`/playground?example=${example}`);
  await press(page, "Deploy");
  await expect(page.locator("#deploy .outcome"), example).toContainText("Settled");
}

/** Fills in and sends one of the deployed contract's forms. */
async function call(page, name, signer, values) {
  const block = page.locator(".block", { has: page.locator(`[data-block="${name}"]`) });
  if (!(await block.evaluate(({ open }) => open))) await block.locator("summary").click();
  for (const [label, value] of Object.entries(values)) await block.getByLabel(label).fill(value);
  await block.getByLabel("Sign as").selectOption(signer);
  await press(block, "Sign and send");
  return block.locator(".outcome");
}

test("a newcomer settles a payment and sees it within three clicks", async ({ page }) => {
  await page.goto("/");
  await page.getByRole("navigation", { name: "Sections" }).getByText("Playground").click();
  await press(page, "Send a first payment");
  await expect(balance(page, "bob")).toHaveText("1,000,025");
  await page.getByRole("link", { name: "See the message" }).click();
  await expect(page.locator("h1 .chip")).toHaveText("settled");
  await expect(card(page, "What happened")).toContainText("paid 25 to");
  await page.goBack();
  await expect(balance(page, "alice")).toHaveText("999,975");
});

test("a payment that the gateway calls pruned is not shown as failed", async ({ page, expectedStatuses }) => {
  expectedStatuses.push(410);
  let sent = 0;
  await page.route(/v1\/messages\?/, (route) => {
    sent += 1;
    return route.fulfill({ status: 410, json: { code: "pruned", detail: "the history starts later" } });
  });
  await page.goto("/playground");
  await press(page, "Send a first payment");
  await expect(page.locator("#first-outcome .note.waiting")).toContainText("do not send it again");
  expect(sent).toBe(1);
});

test("the editor shows an error, a verdict and a race, and keeps a draft", async ({ page, expectedStatuses }) => {
  expectedStatuses.push(422);
  const [source, verdict] = [page.getByLabel("The contract’s source"), page.locator("#verdict")];
  await page.goto("/playground");
  await expect(verdict).toContainText("Proved");
  await source.fill("COUNT:\n    total : Int;\n    instance bump() { totl += 1; }");
  await expect(verdict).toContainText(/at line 3.*totl/);
  await expect(page.locator(".editor .marked")).toContainText("bump");
  await page.reload();
  await expect(source).toHaveValue(/totl/);
  await page.getByLabel("Example").selectOption("Last seat");
  await expect(verdict).toContainText(/Unproved.*A race/s);
});

test("what is typed and pressed before the scripts have all arrived is not lost", async ({ page }) => {
  const hold = async (pattern) => {
    let release;
    const released = new Promise((resolve) => (release = resolve));
    await page.route(pattern, (route) => released.then(() => route.continue()));
    return release;
  };
  const [giveScript, giveNetwork] = [await hold(/playground\.js/), await hold(/v1\/network/)];
  await page.goto("/playground", { waitUntil: "commit" });
  const source = "EARLY:\n    instance jot(words : String) { claim(words); }";
  await page.getByLabel("The contract’s source").fill(source);
  giveScript();
  await expect(page.locator("#verdict")).toContainText("Proved");
  await expect(page.getByLabel("The contract’s source")).toHaveValue(source);
  await expect(page.getByRole("button", { name: "Deploy", exact: true })).toBeDisabled();
  giveNetwork();
  await press(page, "Deploy");
  await expect(page.locator('[data-block="jot"]')).toBeAttached();
});

test("a token is deployed and called, and a failed guard is explained", async ({ page, expectedStatuses }) => {
  expectedStatuses.push(422);
  await deploy(page, "token");
  await expect(await call(page, "send", "alice", { "to:": "bob", "amount:": "1234" })).toContainText("Settled");
  await expect(card(page, "Fields")).toContainText("1,234");
  await expect(await call(page, "send", "carol", { "to:": "bob", "amount:": "1" })).toContainText(">= amount");
});

test("a call through a new instance is co-signed on the spot", async ({ page }) => {
  await deploy(page, "multisig_dynamic");
  const outcome = await call(page, "spend", "alice", { "orders:": "transfer(carol, 7)", "First pay": "10" });
  await press(outcome, "Co-sign as bob");
  await expect(outcome).toContainText("Settled");
  await expect(balance(page, "carol")).toHaveText("1,000,007");
});

test("a written multi-sig is co-signed here and on its own page", async ({ page }) => {
  await page.goto("/playground");
  const form = page.locator("#compose");
  await press(form, "Multi-sig");
  await press(form, "Sign and send");
  await press(form, "Co-sign as bob");
  await expect(form).toContainText("It needs 1 more signature.");
  await form.getByRole("link", { name: "See the message" }).click();
  await press(page, "Co-sign as carol");
  await expect(page.locator("h1 .chip")).toHaveText("settled");
});

test("a parallel instance is called in its own lane", async ({ page }) => {
  await page.goto("/playground");
  const source = "parallel NOTES:\n    instance jot(words : String) { claim(words); }";
  await page.getByLabel("The contract’s source").fill(source);
  await press(page, "Deploy");
  const outcome = await call(page, "jot", "bob", { "words:": 'say "bob"' });
  await outcome.getByRole("link", { name: "See the message" }).click();
  await expect(card(page, "What happened")).toContainText('claimed ("say \\"bob\\"")');
  await expect(card(page, "Details").locator(".identicon.instance")).toBeVisible();
});

test("every example deploys with the arguments that it comes with", async ({ page }) => {
  await page.goto("/playground");
  const examples = await page.locator("#example option").evaluateAll((options) => options.map(({ value }) => value));
  expect(examples.length).toBeGreaterThan(10);
  for (const example of examples) await deploy(page, example);
});

test("an unproved contract's page finds its race", async ({ page }) => {
  await deploy(page, "races/last_seat");
  await page.locator("#deployed h2 a").click();
  await page.waitForURL(/\/accounts\//);
  await press(page, "Search for a race");
  await expect(page.locator("#race-outcome .note > strong")).toHaveText("A race");
});
