import { readFile } from "node:fs/promises";

import { messageId } from "../../static/fastset.js";
import { card, expect, figure, linkTo, test } from "./fixtures.js";

/** Opens a page that must from then on change without being loaded again. */
async function watch(page, path) {
  await page.goto(path);
  await page.evaluate(() => (window.isSameLoad = true));
  return async () => expect(await page.evaluate(() => window.isSameLoad)).toBe(true);
}

test("the home page and an account's page show a payment as it settles", async ({ page, network }) => {
  const [alice, bob] = await network.people(2);
  let expectSameLoad = await watch(page, "/");
  const { id } = await network.send(alice, `transfer(${bob.address}, 77)`);
  await expect(card(page, "Just settled").locator("li", { has: linkTo(page, id) })).toContainText("paid 77 to");
  await expectSameLoad();

  expectSameLoad = await watch(page, `/accounts/${bob.address}`);
  await network.send(alice, `transfer(${bob.address}, 3)`);
  await expect(figure(page, "Balance")).toHaveText("10,080");
  await expectSameLoad();
});

test("a multi-sig goes from unknown through pending to settled", async ({ page, network, expectedStatuses }) => {
  expectedStatuses.push(404);
  const [alice, bob, carol] = await network.people(3);
  const sent = await network.sign(alice, `verify({${bob.address}, ${carol.address}}, 2); transfer(${bob.address}, 5)`);
  const id = await messageId(sent.message);
  const expectSameLoad = await watch(page, `/messages/${id}`);
  await expect(page.locator("h1")).toHaveText("No such message is known here");

  const receipt = await network.submit(sent);
  await expect(page.locator("#reason")).toContainText("It needs 2 more signatures");
  await expect(card(page, "What it would do")).toContainText("would pay 5 to");
  expect(await page.content()).not.toContain(sent.signature);
  await network.cosign(bob, receipt);
  await expect(page.locator("#reason")).toContainText("It needs 1 more signature");
  await expect(page.locator(".signers li", { has: linkTo(page, carol.address) })).toContainText("not signed");
  expect(await (await page.request.get(`/pending?verifier=${carol.address}`)).text()).toContain(id);

  const { certificate } = await network.cosign(carol, receipt);
  await expect(page.locator("h1 .chip")).toHaveText("settled");
  await expect(card(page, "The seven steps")).toContainText("2 verifiers approved it");
  for (const vote of certificate.votes) await expect(card(page, "The seven steps")).toContainText(vote.signature);
  await expectSameLoad();
  expect(await (await page.request.get("/pending")).text()).not.toContain(id);
});

test("a certificate passes its check and downloads, and a tampered one fails", async ({ page, network }) => {
  const [alice, bob] = await network.people(2);
  const other = await network.send(alice, "claim(1)");
  const { id, certificate } = await network.send(alice, `transfer(${bob.address}, 5)`);
  const check = async (served) => {
    await page.goto(`/messages/${id}`);
    if (served) await page.route("**/certificate", (route) => route.fulfill({ json: served }), { times: 1 });
    await page.getByRole("button", { name: "Check it in this browser" }).click();
    return page.locator("#certificate-outcome");
  };
  await expect(await check()).toContainText("The certificate is valid");
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Download").click()]);
  expect(JSON.parse(await readFile(await download.path(), "utf8")).message).toEqual(certificate.message);

  const [vote] = certificate.votes;
  const tampered = [
    { ...certificate, message: { ...certificate.message, claims: `transfer(${bob.address}, 500)` } },
    { ...certificate, votes: certificate.votes.map((each) => ({ ...each, signature: vote.signature })) },
    { ...certificate, votes: certificate.votes.map(() => vote) },
    other.certificate,
  ];
  for (const served of tampered) await expect(await check(served)).toContainText("The certificate is not valid");
});
