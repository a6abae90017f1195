import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { audit, harvestUsage, sync, usageStatus } from "../../dist/index.js";
import { CORPUS, hasCorpus } from "../support/corpus.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { mirrored } from "../support/sync.js";
import { envelope, event, eventsOf, exception, reportOf, repository, response, totals, WHO_FLAGS } from "./support.js";

const DAY = "2024-03-05";
const ONE = event(`${DAY}T10:00:00Z`);
const ago = (days) => new Date(Date.now() - days * 86_400_000).toISOString().slice(0, 10);
const many = (count, item) =>
  Array.from({ length: count }, (_, n) =>
    event(new Date(Date.parse(DAY) + (n >> 2) * 31_000).toISOString(), { item, user: `${n % 4}` }),
  );
const firstDay = async (dir) => (await usageStatus({ dir })).repositories[0].days[0];

test("asks for one day a request, with an exclusive end, and never counts a day twice", async () => {
  const { harvest, asked, dir } = await repository({ [DAY]: [ONE] });
  expect(await harvest("2024-03-04", DAY)).toMatchObject({ ok: true, done: 2, events: 1 });
  expect(asked.map(({ day }) => day)).toEqual(["2024-03-04", DAY]);
  expect(asked[1].headers.soapaction).toBe('"SushiService:GetReportIn"');
  for (const part of [
    "<End>2024-03-06<",
    'Release="urn:isbot"',
    "Stats &amp; Co",
    "<CustomerReference><ID>stats.example<",
  ])
    expect(asked[1].body).toContain(part);
  await harvest(DAY);
  expect(totals(await reportOf(dir))).toEqual({ "oai:repo:1": [1, 1, 1, 1] });
});

test("a bad answer leaves the stored day as it was", async () => {
  const { harvest, days, dir } = await repository({ [DAY]: [ONE] });
  await harvest(DAY);
  const whole = eventsOf(many(5000, "2"));
  const broken = (reply) => void reply.writeHead(200).write(whole.slice(0, 9000), () => reply.destroy());
  const fault = {
    status: 500,
    headers: { "content-type": "text/xml" },
    body: envelope("<e:Fault><faultstring>No</faultstring></e:Fault>"),
  };
  for (const [answer, code] of [
    [whole.slice(0, -20), "malformed"],
    [whole.replace("</Report>", "</Wrong>"), "malformed"],
    [gzipSync(whole).subarray(0, -100), "malformed"],
    [broken, "connection"],
    ["", "malformed"],
    ["<html></html>", "not-sushi"],
    [{ status: 404 }, "http-404"],
    [fault, "soap-fault"],
    [response("<Report/>"), "not-events"],
    [eventsOf([event(DAY, { type: "other" })]), "not-events"],
    [eventsOf([ONE, ONE], exception(3)), "sushi-3"],
    [response(exception(3030)), "day-shrunk"],
  ]) {
    days[DAY] = answer;
    expect(await harvest(DAY)).toMatchObject({ ok: false, days: [{ error: { code } }] });
    expect(totals(await reportOf(dir))).toEqual({ "oai:repo:1": [1, 1, 1, 1] });
    expect(await firstDay(dir)).toMatchObject({ state: "done", events: 1, error: { code } });
  }
});

test.each([
  [1, "failed", 2],
  [2, "pending", 1],
  [3, "pending", 2],
  [1010, "pending", 1],
  [2000, "failed", 1],
  [3030, "done", 2],
  [3031, "pending", 2],
  [4001, "failed", 2],
])("exception %i makes a day %s", async (number, state, requests) => {
  const answer = response(exception(number));
  const { harvest, asked, dir } = await repository({ [DAY]: answer, "2024-03-06": answer });
  expect(await harvest(DAY, "2024-03-06")).toMatchObject({ [state]: 2 });
  expect(asked).toHaveLength(requests);
  expect((await firstDay(dir)).state).toBe(state);
});

test("catching up asks for what is missing, and waits for the time given", async () => {
  const notUntil = (time) => response(exception(3, `<Data>${time}</Data>`));
  const { url, dir, days, asked } = await repository({
    [ago(6)]: response(exception(3032)),
    [ago(5)]: notUntil("2099-01-01T04:30:00+01:00"),
    [ago(4)]: notUntil("2020-01-01T00:00:00Z"),
  });
  expect((await rsmirror(["usage", "harvest", url, dir, "--from", ago(6), "--to", ago(3), ...WHO_FLAGS])).code).toBe(3);
  delete days[ago(4)];
  asked.length = 0;
  const run = await rsmirror(["usage", "harvest", dir, "--to", ago(1)]);
  expect(asked.map(({ day }) => day)).toEqual([ago(4), ago(2), ago(1)]);
  expect(run).toMatchObject({ code: 3, stdout: expect.stringContaining("again from 2099-01-01T03:30:00Z") });
  expect((await rsmirror(["usage", "status", dir])).stdout).toMatch(/4 days done, \d pending, 1 failed/);
});

test("wrong usage makes nothing, and an address that is no service is not remembered", async () => {
  const { server } = await repository();
  const dir = `${tempDir()}/new`;
  const args = ["usage", "harvest", `${server.url}/typo`, dir, "--json", "--from"];
  expect((await rsmirror([...args, DAY])).code).toBe(2);
  expect((await rsmirror([...args, "2024-02-30", ...WHO_FLAGS])).json.error.code).toBe("usage");
  expect(existsSync(dir)).toBe(false);
  expect((await rsmirror([...args, DAY, "--to", DAY, ...WHO_FLAGS])).code).toBe(1);
  expect((await usageStatus({ dir })).repositories).toEqual([]);
});

test("a token goes only to the repository that it was given for", async () => {
  const a = await repository();
  const b = await repository({}, a.dir);
  await a.harvest(ago(2), ago(2), { token: "secret" });
  await b.harvest(ago(2));
  await harvestUsage({ dir: a.dir, token: "secret" });
  expect([a, b].map(({ asked }) => asked[1].headers.authorization)).toEqual(["Bearer secret", undefined]);
});

test("reports see the old day or the new while it is replaced, and its space is used again", async () => {
  const { harvest, days, dir } = await repository({ [DAY]: many(3000, "0") });
  await harvest(DAY);
  let busy = true;
  const writing = (async () => {
    const sizes = [];
    for (const item of "12345") {
      days[DAY] = many(3000, item);
      await harvest(DAY);
      sizes.push(statSync(`${dir}/.rsmirror/usage/data.mdb`).size);
    }
    return sizes;
  })().finally(() => {
    busy = false;
  });
  while (busy) expect(Object.values(totals(await reportOf(dir))).map(([all]) => all)).toEqual([3000]);
  const sizes = await writing;
  expect(sizes[4]).toBeLessThan(sizes[0] * 1.8);
});

test("a second harvest is locked out, and a killed one blocks nobody", async () => {
  const { harvest, days, dir, url } = await repository({ [DAY]: [ONE] });
  await harvest(DAY);
  const reached = new Promise((resolve) => {
    days[DAY] = () => resolve();
  });
  const run = rsmirror(["usage", "harvest", url, dir, "--from", DAY, "--to", DAY]);
  await reached;
  await expect(harvest(DAY)).rejects.toMatchObject({ code: "locked" });
  expect(await firstDay(dir)).toMatchObject({ events: 1 });
  run.child.kill("SIGKILL");
  await run;
  days[DAY] = many(2, "2");
  expect(await harvest(DAY)).toMatchObject({ ok: true, events: 2 });
});

test("a newer or damaged store is refused untouched", async () => {
  const { harvest, dir } = await repository();
  await harvest(DAY);
  const path = `${dir}/.rsmirror/usage`;
  const garbage = Buffer.alloc(20_000, "x");
  writeFileSync(`${path}/data.mdb`, garbage);
  for (const [format, code] of [
    [1, "state-unreadable"],
    [2, "state-too-new"],
  ]) {
    writeFileSync(`${path}/usage.json`, JSON.stringify({ format }));
    await expect(harvest(DAY)).rejects.toMatchObject({ code });
    await expect(usageStatus({ dir })).rejects.toMatchObject({ code });
    expect(readFileSync(`${path}/data.mdb`).equals(garbage)).toBe(true);
  }
});

test("the store outlives a failed first sync, and is no finding in a mirror", async () => {
  const { harvest, dir, server } = await repository({ [DAY]: [ONE] });
  await harvest(DAY);
  await expect(sync({ url: `${server.url}/`, dir, retries: 0 })).rejects.toMatchObject({ code: "not-found" });
  expect(await firstDay(dir)).toMatchObject({ events: 1 });
  const mirror = await mirrored({ "/a": "a" });
  await harvest(DAY, DAY, { dir: mirror.dir });
  expect(await audit({ dir: mirror.dir })).toMatchObject({ ok: true, found: 0 });
});

test.skipIf(!hasCorpus)("reads real SUSHI messages", async () => {
  const read = (name) => readFileSync(`${CORPUS}sushi/soap/sushi_${name}.xml`);
  const { harvest } = await repository({ [DAY]: read("error"), "2024-03-06": read("simple") });
  expect((await harvest(DAY, "2024-03-06")).days).toMatchObject([
    { state: "done", events: 0 },
    { state: "failed", error: { code: "not-events" } },
  ]);
});
