import { rmSync, writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { audit, ls, sync } from "../../dist/index.js";
import { collect, readTrash, readTree } from "../support/mirror.js";
import { codes, methods } from "../support/sync.js";
import { cursorOf, DAY, envelope, HOUR, harvested, mirrorFor, Provider } from "./support.js";

const range = (from, to) => Array.from({ length: to - from }, (_, n) => from + n);
const count = (verbs, verb) => verbs.filter((other) => other === verb).length;

describe("a harvest", () => {
  test("stores each record under a readable name, with our own hash", async () => {
    const { provider, dir, first, held } = await harvested(25);
    expect(first).toMatchObject({ ok: true, created: 25, unchanged: 0, warnings: [] });
    expect(held()).toEqual(provider.titles());
    const lists = provider.requests.filter(({ path }) => path.includes("verb=ListRecords"));
    expect(lists.map(({ headers }) => headers["accept-encoding"])).toEqual(Array(4).fill("gzip, deflate"));
    expect((await collect(ls({ dir })))[0]).toMatchObject({
      url: `${provider.base}?verb=GetRecord&metadataPrefix=oai_dc&identifier=oai%3Atest%3A0`,
      path: expect.stringMatching(/^[^/]+\/oai\/oai_dc\/[0-9a-f]{2}\/oai_test_0\.xml$/),
      ownHash: true,
    });
  });

  test.each(["days", "seconds"])("by %s loses no change that keeps its datestamp", async (granularity) => {
    const { provider, dir, run, held } = await harvested(25, { granularity });
    for (const title of ["one", "two", "one"]) {
      provider.put(3, title);
      expect(await run()).toMatchObject({ ok: true, updated: 1, warnings: [] });
      expect([held(), provider.takeVerbs()]).toEqual([provider.titles(), ["Identify", "ListRecords"]]);
    }
    provider.remove(4);
    expect(await run()).toMatchObject({ ok: true, deleted: 1, updated: 0 });
    expect(Object.keys(readTrash(dir)).filter((path) => path.endsWith("oai_test_4.xml"))).toHaveLength(1);
    expect(await run()).toMatchObject({ ok: true, deleted: 0, warnings: [] });
    provider.put(3, "three");
    expect(await run({ baseline: true })).toMatchObject({ ok: true, updated: 1 });
    provider.now += 3 * DAY;
    await run();
    await run();
    expect(provider.sent).toBe(0);
  });

  test.each([9, -9])("loses nothing when responseDate is %i hours off", async (hours) => {
    const { provider, run, held } = await harvested(3, { skew: hours * HOUR });
    for (const n of [0, 1, 2]) {
      provider.now += HOUR;
      provider.put(n, "new");
      await run();
      expect(held()).toEqual(provider.titles());
    }
  });

  test("compares anew when the clock has gone back", async () => {
    const { provider, run, held } = await harvested(3, { skew: 400 * DAY });
    provider.skew = 0;
    provider.put(0, "new");
    expect(methods(await run())).toEqual(["baseline"]);
    provider.put(1, "new");
    expect([methods(await run()), held()]).toEqual([["incremental"], provider.titles()]);
  });

  test("asks by the day where seconds are declared and refused", async () => {
    const { provider, run } = await harvested(3);
    provider.before = ({ from }) => (from?.length > 10 ? envelope('<error code="badArgument"/>') : undefined);
    provider.put(0, "new");
    expect(await run()).toMatchObject({ ok: true, updated: 1 });
  });

  test("takes noRecordsMatch with status 422, and an empty repository", async () => {
    const { provider, run, first } = await harvested(0);
    provider.before = ({ from }) =>
      from && { status: 422, body: envelope('<error code="noRecordsMatch"/>', provider.now) };
    expect([first, await run()]).toMatchObject([{ ok: true }, { ok: true, warnings: [] }]);
  });

  test("gets the record that slips between two pages when another changes", async () => {
    const { provider, run, held } = mirrorFor(await Provider.of(25));
    provider.before = (query) => {
      if (cursorOf(query) === 10 && provider.records.get("oai:test:2").title !== "new") provider.put(2, "new");
    };
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
  });

  test("makes one request at a time, and waits as 503 asks", async () => {
    const { provider, run, held } = await harvested(8, { pageSize: 100 });
    let [active, most, refusedAt, waited] = [0, 0];
    provider.before = async ({ verb }) => {
      waited ??= refusedAt && performance.now() - refusedAt;
      most = Math.max(most, ++active);
      await new Promise((resolve) => setTimeout(resolve, 5));
      active--;
      if (verb !== "GetRecord" || refusedAt) return undefined;
      refusedAt = performance.now();
      return { status: 503, headers: { "retry-after": "0.3" } };
    };
    for (const n of [0, 4, 7]) provider.put(n, "backdated", { time: n * DAY });
    expect(await run({ baseline: true, retries: 1 })).toMatchObject({ ok: true, updated: 3 });
    expect([most, waited >= 290, held()]).toEqual([1, true, provider.titles()]);
  });
});

describe("formats and sets", () => {
  test("a new filter warns of the records that it leaves out, although pages are applied as they come", async () => {
    const provider = await Provider.of(3);
    const { run } = mirrorFor(provider);
    await run();
    provider.put(7, "new");
    const { warnings } = await run({ exclude: ["*0*"] });
    expect(warnings.find(({ code }) => code === "no-longer-selected")?.message).toContain("leaves out 1 file of");
  });

  test("are remembered, share a file, and keep their files when dropped", async () => {
    const provider = await Provider.of(0);
    for (const [n, sets] of [["a"], ["a", "b"], ["b:sub"], []].entries()) provider.put(n, "t", { sets });
    const { dir, run, held } = mirrorFor(provider);
    expect(await run({ sets: ["a", "b"], metadataPrefixes: ["oai_dc", "other"] })).toMatchObject({
      ok: true,
      created: 6,
    });
    provider.put(1, "new");
    expect(await sync({ dir })).toMatchObject({ ok: true, updated: 2 });
    expect(held()).toEqual(provider.titles(["a", "b"]));
    expect(await run({ sets: ["a"] })).toMatchObject({
      ok: true,
      deleted: 0,
      warnings: [{ code: "settings-changed" }, { code: "no-longer-selected" }],
    });
  });

  test.each([
    [{ sets: ["c"] }, /has no set "c".*\n {2}a {2}Set a\n {2}b/],
    [{ metadataPrefixes: ["mods"] }, /has no metadata format "mods".*\n {2}oai_dc.*\n {2}other/],
    [{ at: "2020-01-01" }, /Leave out --at/],
  ])("%j is wrong usage", async (options, message) => {
    const { run } = mirrorFor(await Provider.of(1));
    await expect(run(options)).rejects.toMatchObject({ code: "usage", message: expect.stringMatching(message) });
  });

  test("shards share out the records, and ask for none of the others", async () => {
    const provider = await Provider.of(30);
    const shards = [1, 2].map((index) => mirrorFor(provider, { shard: { index, count: 2 } }));
    const created = [];
    for (const { run } of shards) created.push((await run()).created);
    expect([created[0] + created[1], { ...shards[0].held(), ...shards[1].held() }]).toEqual([30, provider.titles()]);
    await shards[0].run({ baseline: true });
    expect(provider.sent).toBe(0);
  });
});

describe("where deletions are not reported", () => {
  test("a baseline finds them by their identifiers, under the guard", async () => {
    const { provider, run, held } = await harvested(30, { deletedRecord: "no" });
    provider.remove(0);
    expect(await run()).toMatchObject({ ok: true, deleted: 0 });
    expect([await run({ baseline: true }), provider.sent]).toMatchObject([{ ok: true, deleted: 1 }, 0]);
    for (const n of range(1, 20)) provider.remove(n);
    expect(await run({ baseline: true })).toMatchObject({ ok: false, deleted: 0, withheld: 19 });
    expect([(await run({ maxDelete: 19 })).ok, held()]).toEqual([true, provider.titles()]);
  });

  test.each([true, false])("a deletion during the list costs no other record (sizes: %s)", async (withSize) => {
    const { provider, run, held } = await harvested(30, { deletedRecord: "no", withSize });
    provider.before = (query) => void (cursorOf(query) === 10 && provider.remove(0));
    await run({ baseline: true });
    expect(held()).toMatchObject(provider.titles());
  });

  test.each([
    ["fails", () => ({ status: 500 })],
    ["expires", () => envelope('<error code="badResumptionToken"/>')],
    ["breaks off", () => envelope("<ListIdentifiers> </ListIdentifiers>")],
    ["is cut short", (text) => text.slice(0, -300)],
    ["has a broken header", (text) => text.replace("<identifier>", "<identifier><")],
    ["has a notice in it", (text) => text.replace(/<header>.*?<\/header>/, "Warning: lost the database")],
  ])("a list that %s deletes nothing", async (_, spoil) => {
    const { provider, run } = await harvested(25, { deletedRecord: "no" });
    provider.remove(0);
    provider.before = (query) => (cursorOf(query) === 20 ? spoil(provider.answer(query)) : undefined);
    expect(await run({ baseline: true })).toMatchObject({ ok: false, deleted: 0, failed: 1 });
  });

  test.each([
    ["an empty token", "<ListIdentifiers><resumptionToken/></ListIdentifiers>"],
    ["noRecordsMatch", '<error code="noRecordsMatch"/>'],
  ])("what a list lacks that ends early with %s is asked for", async (_, body) => {
    const { provider, run } = await harvested(25, { deletedRecord: "no" });
    provider.remove(24);
    provider.before = (query) => (cursorOf(query) === 20 ? envelope(body, provider.now) : undefined);
    const result = await run({ baseline: true });
    expect([result.deleted, codes(result.warnings)]).toEqual([1, ["short-list"]]);
  });

  test.each([" 24 ", "+24"])("a list that ends before its size of '%s' costs no record", async (size) => {
    const { provider, run, held } = await harvested(25, { deletedRecord: "no" });
    provider.remove(24);
    provider.before = (query) =>
      cursorOf(query) === 20
        ? envelope("<ListIdentifiers><resumptionToken/></ListIdentifiers>", provider.now)
        : provider.answer(query).replace('completeListSize="24"', `completeListSize="${size}"`);
    const result = await run({ baseline: true });
    expect([result.deleted, codes(result.warnings), held()]).toEqual([1, ["short-list"], provider.titles()]);
  });
});

describe("a harvest that breaks", () => {
  const outage = (provider, cursor) => {
    let down = false;
    provider.before = (query) => {
      down ||= cursorOf(query) === cursor;
      return down ? { status: 502 } : undefined;
    };
  };

  test("goes on with its token, and gets what has changed meanwhile", async () => {
    const { provider, run, held } = mirrorFor(await Provider.of(100, { order: "id" }));
    outage(provider, 70);
    expect(await run()).toMatchObject({ ok: false, created: 70 });
    provider.before = () => undefined;
    provider.now += 5 * DAY;
    provider.put(0, "new");
    provider.remove(1);
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
    expect(provider.sent).toBeLessThan(35);
    await run({ baseline: true });
    expect(provider.takeQueries().filter(({ verb, from }) => verb === "ListRecords" && !from)).toEqual([]);
  });

  test.each([
    ["date", 45],
    ["newest", 45],
    ["id", 65],
  ])("in order of %s gets only the rest when its token has expired", async (order, most) => {
    const { provider, run, held } = mirrorFor(await Provider.of(100, { order }));
    outage(provider, 60);
    await run();
    provider.before = () => undefined;
    provider.epoch++;
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
    expect(provider.sent).toBeLessThan(most);
    expect(count(provider.takeVerbs(), "GetRecord")).toBeLessThan(8);
  });

  test("at a record that fails the list of headers too costs no other", async () => {
    const { provider, run, held } = mirrorFor(await Provider.of(60));
    provider.before = (query) => (provider.answer(query).includes(">oai:test:19<") ? { status: 500 } : undefined);
    expect(await run()).toMatchObject({ ok: false, created: 59 });
    provider.before = () => undefined;
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
  });

  test("ends in one run although no token lasts", async () => {
    const { provider, run, held } = mirrorFor(await Provider.of(150));
    provider.before = (query) => (cursorOf(query) >= 30 ? envelope('<error code="badResumptionToken"/>') : undefined);
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
  });

  test.each([false, true])("on a day of many changes goes on too (token expired: %s)", async (expired) => {
    const { provider, run, held } = await harvested(100);
    for (const n of range(0, 100)) provider.put(n, "new", { time: provider.now + n * 1000 });
    provider.now += 2 * DAY;
    outage(provider, 70);
    expect(await run()).toMatchObject({ ok: false, updated: 70 });
    provider.before = () => undefined;
    provider.epoch += Number(expired);
    provider.put(0, "newer");
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
    expect([provider.sent < (expired ? 110 : 40), count(provider.takeVerbs(), "GetRecord") < 3]).toEqual([true, true]);
  });

  test.each([
    [
      "the first page",
      (provider, n) => provider.answer({ verb: "ListRecords", metadataPrefix: "oai_dc" }).replace("+&amp;%/", `${n}`),
    ],
    ["an empty page", () => envelope("<ListRecords><resumptionToken>same</resumptionToken></ListRecords>")],
  ])("fails clearly when every token gives %s", async (_, page) => {
    const { provider, run } = mirrorFor(await Provider.of(25));
    let n = 0;
    provider.before = ({ resumptionToken }) => resumptionToken && page(provider, n++);
    const result = await run();
    expect([result.ok, result.created, codes(result.failures)]).toEqual([false, 10, ["token-loop"]]);
  });

  test.each([
    ["makes its page fail", { poison: true }, "http-500"],
    ["is not well-formed", { more: "<dc:x>" }, "malformed"],
    ["opens a CDATA section", { more: "<![CDATA[" }, "malformed"],
  ])("at a record that %s costs no other", async (_, flaw, code) => {
    const provider = await Provider.of(100);
    Object.assign(provider.records.get("oai:test:19"), flaw);
    const { run, held } = mirrorFor(provider);
    const result = await run();
    expect([result.created, result.failures]).toMatchObject([99, [{ code, url: expect.stringMatching(/%3A19$/) }]]);
    expect(count(provider.takeVerbs(), "GetRecord")).toBeLessThan(20);
    for (const n of range(0, 30)) provider.put(n, "new", n === 5 ? flaw : {});
    expect(await run()).toMatchObject({ created: 1, updated: 28, failures: [{ code }] });
    provider.put(5, "mended");
    expect([(await run()).ok, held()]).toEqual([true, provider.titles()]);
  });
});

describe("the other commands", () => {
  test("a dry run and an audit compare, and a repair gets single records", async () => {
    const { provider, dir, run, held } = await harvested(25, { granularity: "days", deletedRecord: "no" });
    provider.put(5, "today");
    await run();
    expect(await audit({ dir })).toMatchObject({ ok: true, checked: 25, ownHash: 25 });
    const before = readTree(dir);
    const path = Object.keys(before).find((name) => name.endsWith("_1.xml"));
    provider.put(5, "later");
    provider.put(30, "backdated", { time: 0 });
    provider.remove(2);
    expect(await run({ dryRun: true, baseline: true })).toMatchObject({ created: 1, updated: 1, deleted: 1 });
    writeFileSync(`${dir}/${path}`, "damaged");
    const kinds = (await audit({ dir })).findings.map(({ kind }) => kind);
    expect(kinds.sort()).toEqual(["corrupt", "extra", "missing", "stale"]);
    provider.takeRequests();
    expect(await audit({ dir, repair: true })).toMatchObject({ ok: true, repaired: 4 });
    expect([held(), readTree(dir)[path], count(provider.takeVerbs(), "GetRecord")]).toEqual([
      provider.titles(),
      before[path],
      2,
    ]);
  });

  test("lost state is rebuilt, and lost files come by the page", async () => {
    const { provider, dir, run, held } = await harvested(60);
    rmSync(`${dir}/.rsmirror/state`, { recursive: true });
    expect(await run()).toMatchObject({ ok: true, updated: 0, bytes: 0 });
    expect(readTrash(dir)).toEqual({});
    rmSync(`${dir}/${provider.folder}`, { recursive: true });
    expect([(await run({ baseline: true })).ok, held()]).toEqual([true, provider.titles()]);
    expect(provider.takeVerbs()).not.toContain("GetRecord");
  });
});
