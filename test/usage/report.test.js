import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { serveUsage } from "../../dist/index.js";
import { loadRobots } from "../../dist/usage/robots.js";
import { Sorter } from "../../dist/usage/sorter.js";
import { CORPUS, hasCorpus } from "../support/corpus.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { event, eventsOf, GOOGLEBOT, reportOf, repository, schemaErrors, started, totals } from "./support.js";

const DAY = "2024-03-05";
const at = (time, options) => event(`${DAY}T${time}Z`, options);

test("applies COUNTER's rules", async () => {
  const { harvest, dir } = await repository({
    [DAY]: [
      ...["10:00:40", "10:00:00", "10:00:20"].map((time) => at(time, { item: "chain" })),
      ...["10:00:00", "10:00:30", "10:01:01"].map((time) => at(time, { item: "edge" })),
      ...["10:59:00", "11:01:00"].map((time) => at(time, { item: "hours" })),
      ...["a", "b"].map((user) => at("10:00:00", { item: "users", user })),
      at("10:00:00", { item: "formats", file: "page", type: "descriptiveMetadata" }),
      ...["a.pdf", "a.html"].map((file) => at("10:00:05", { item: "formats", file })),
      at("10:00:00", { item: "robot", agent: GOOGLEBOT }),
      at("10:00:00", { item: "no-agent", agent: null }),
      event("2009-01-01T00:00:00Z", { item: "misdated" }),
      event("", { item: "undated" }),
    ],
    "2024-03-31": [event("2024-03-31T23:59:50Z", { item: "midnight" })],
    "2024-04-01": [event("2024-04-01T02:00:10+02:00", { item: "midnight" })],
  });
  for (const day of [DAY, "2024-03-31", "2024-04-01"]) await harvest(day);
  const march = await reportOf(dir);
  expect(totals(march)).toEqual({
    "oai:repo:chain": [1, 1, 1, 1],
    "oai:repo:edge": [2, 2, 1, 1],
    "oai:repo:hours": [2, 2, 2, 2],
    "oai:repo:users": [2, 2, 2, 2],
    "oai:repo:formats": [3, 2, 1, 1],
    "oai:repo:no-agent": [1, 1, 1, 1],
    "oai:repo:misdated": [1, 1, 1, 1],
    "oai:repo:undated": [1, 1, 1, 1],
  });
  expect(totals(await reportOf(dir, "2024-04"))).toEqual({ "oai:repo:midnight": [1, 1, 1, 1] });
  expect(march.Report_Header.Exceptions).toMatchObject([
    { Code: 3040, Data: expect.stringContaining("2024-03-01 to 2024-03-04, 2024-03-06 to 2024-03-30") },
  ]);
  expect(JSON.stringify(march)).not.toMatch(/aaaaaaaa|192\.0\.2|secret/);
});

test("reads the OA-Statistik dialect, whose sessions last a day", async () => {
  const oas = (time, status) => `<context-object timestamp=" ${DAY}T${time} ">
    <administration><oa-statistics><status_code>${status}</status_code></oa-statistics></administration>
    <referent><identifier>https://repo.example/1</identifier><identifier>https://doi.org/10.1234/x</identifier></referent>
    <requester><metadata-by-val><metadata><requesterinfo><hashed-ip>${time}</hashed-ip><hashed-session>s</hashed-session></requesterinfo></metadata></metadata-by-val></requester>
    <service-type><metadata-by-val><metadata><fulltext>yes</fulltext></metadata></metadata-by-val></service-type></context-object>`;
  const events = [oas("08:00:00", 200), oas("12:00:00", 304), oas("14:00:00", 404)];
  const { harvest, dir } = await repository({ [DAY]: eventsOf(events, "", "info:ofi/fmt:xml:xd:ctx") });
  await harvest(DAY);
  expect(totals(await reportOf(dir))).toEqual({ "10.1234/x": [2, 2, 1, 1] });
});

test("adds up an item's use at several repositories, or narrows to one", async () => {
  const a = await repository({ [DAY]: [at("10:00:00")] });
  const b = await repository(a.days, a.dir);
  await a.harvest(DAY);
  await b.harvest(DAY);
  expect(totals(await reportOf(a.dir))).toEqual({ "oai:repo:1": [2, 2, 2, 2] });
  expect(totals(await reportOf(a.dir, "2024-03", { repository: b.url }))).toEqual({ "oai:repo:1": [1, 1, 1, 1] });
  await expect(reportOf(a.dir, "2024-03", { repository: "other" })).rejects.toMatchObject({ code: "usage" });
});

test("a new robot list applies to stored days", async () => {
  const { harvest, dir, server, asked } = await repository({
    [DAY]: [at("10:00:00", { agent: GOOGLEBOT }), at("10:00:00", { item: "2", agent: "Odd Fetcher" })],
  });
  server.routes.set(
    "/list.xml",
    "<exclusions><robot-list><useragent><regEx>odd\\s</regEx></useragent></robot-list></exclusions>",
  );
  await harvest(DAY);
  await harvest("2024-03-06", "2024-03-06", { robots: `${server.url}/list.xml` });
  expect(asked[1].body).toContain('Release="urn:list.xml"');
  const report = await reportOf(dir);
  expect(Object.keys(totals(report))).toEqual(["oai:repo:1"]);
  expect(report.Report_Header.Created_By).toContain("list.xml, 1 pattern");
  writeFileSync(`${dir}/list.txt`, "\ufeff[^a]fish\r\ngooglebot\r\n");
  expect(Object.keys(totals(await reportOf(dir, "2024-03", { robots: `${dir}/list.txt` })))).toEqual(["oai:repo:2"]);
});

test.each(["", "(", "bot|", '[{"name": 1}]', '[{"pattern": "a"', "<html/>"])(
  "refuses the robot list %j",
  async (text) => {
    const path = `${tempDir()}/list`;
    writeFileSync(path, text);
    await expect(loadRobots(path, {})).rejects.toMatchObject({ code: "robots-unreadable" });
  },
);

test.each([
  '// from COUNTER (2024\n[{"pattern": "a//b#c"}]',
  '# note\r\n[\r\n  /* one */ {"pattern": "a//b#c"}, // "x"\r\n]',
  "# robots (ours|\n// a note\na//b#c",
])("passes over the comments in the robot list %j", async (text) => {
  const path = `${tempDir()}/list`;
  writeFileSync(path, text);
  expect((await loadRobots(path, {})).patterns).toEqual(["a//b#c"]);
});

test.each([
  ['Our robots\n[\n{"pattern": "a"}]', "JSON begins in line 2"],
  ['[{"pattern": "a"} {"pattern": "b"}]', "not valid JSON"],
])("says what is wrong with the robot list %j", async (text, cause) => {
  const path = `${tempDir()}/list`;
  writeFileSync(path, text);
  await expect(loadRobots(path, {})).rejects.toThrow(cause);
});

test.skipIf(!hasCorpus)("reads COUNTER's list in both forms", async () => {
  const [json, text] = await Promise.all(
    ["json", "txt"].map((type) => loadRobots(`${CORPUS}sushi/robots/COUNTER_Robots_list.${type}`, {})),
  );
  expect(json.patterns).toHaveLength(327);
  expect(text.patterns).toEqual(json.patterns);
});

const ODD = ["=1+1", "a&#9;b&#10;c", "https://repo.example/é [1]", "https://repo.example/1", "doi:10.1234/x"];
const withOddItems = () =>
  repository({
    [DAY]: ODD.map((id) =>
      at("10:00:00").replace(/<referent>.*/, `<referent><identifier>${id}</identifier></referent>`),
    ),
  });

test("the TSV has COUNTER's layout, and no cell is a formula", async () => {
  const { harvest, dir } = await withOddItems();
  await harvest(DAY);
  const { stdout } = await rsmirror([
    "usage",
    "report",
    dir,
    "--from",
    "2024-02",
    "--to",
    "2024-03",
    "--platform",
    "=x",
  ]);
  const rows = stdout
    .slice(0, -1)
    .split("\n")
    .map((line) => line.split("\t"));
  expect(rows[0].slice(0, 2)).toEqual(["\ufeffReport_Name", "Item Report"]);
  expect(rows[9][1]).toBe("Begin_Date=2024-02-01; End_Date=2024-03-31");
  expect(rows[14].slice(-3)).toEqual(["Reporting_Period_Total", "Feb-2024", "Mar-2024"]);
  expect(rows[15].slice(-4)).toEqual(["Total_Item_Investigations", "1", "0", "1"]);
  expect(rows.map((row) => row.length)).toEqual(Array(15 + 4 * ODD.length).fill(15));
  expect(rows.flat().filter((cell) => /^[=+@-]/.test(cell))).toEqual([]);
});

test.skipIf(!hasCorpus)("reports and the API's answers pass the official schema", async () => {
  const { harvest, dir } = await withOddItems();
  await harvest("2024-02-01", DAY);
  const { url } = await started(serveUsage({ dir, listen: "0" }));
  const get = async (path) => (await fetch(`${url}r51/${path}`)).json();
  const filtered = await get(
    "reports/ir?begin_date=2024-03&end_date=2024-03&metric_type=Total_Item_Requests|x&yop=1&other=1&item_id=doi:10.1234/x",
  );
  const reports = [
    ...(await Promise.all(["2024-02", "2024-03", "2099-01"].map((month) => reportOf(dir, month)))),
    filtered,
  ];
  for (const report of reports) expect(schemaErrors("IR", report)).toEqual([]);
  expect(reports.map((report) => report.Report_Header.Exceptions.map(({ Code }) => Code))).toEqual([
    [3030],
    [3040],
    [3031],
    [3040, 3050, 3060],
  ]);
  expect(totals(filtered)).toEqual({ "10.1234/x": [0, 1, 0, 0] });
  expect(schemaErrors("IR", { ...filtered, Report_Header: {} })).not.toEqual([]);
  expect(schemaErrors("Status", (await get("status"))[0])).toEqual([]);
  expect(schemaErrors("Report", (await get("reports"))[0])).toEqual([]);
  expect(schemaErrors("Exception_3020", await get("reports/ir?begin_date=x&end_date=y"))).toEqual([]);
});

test("the API wants its key for all but the status", async () => {
  const { harvest, dir } = await repository({ [DAY]: [at("10:00:00")] });
  await harvest(DAY);
  const { url } = await started(serveUsage({ dir, listen: "0", apiKey: "k" }));
  const ir = "reports/ir?begin_date=2024-03-01&end_date=2024-03-31";
  const statuses = { status: 200, reports: 401, [`${ir}&api_key=x`]: 401, "reports/ir?api_key=k": 400, other: 404 };
  for (const [path, status] of Object.entries(statuses)) expect((await fetch(`${url}r51/${path}`)).status).toBe(status);
  const answer = await fetch(`${url}r51/${ir}&api_key=k`);
  expect(answer.headers.get("content-type")).toBe("application/json");
  expect(totals(await answer.json())).toEqual({ "oai:repo:1": [1, 1, 1, 1] });
});

test("the sorter agrees with a sort in memory, through several levels of runs", async () => {
  const lines = Array.from({ length: 5000 }, (_, n) => `${(n * 7919) % 1013}\0é${n % 3}`);
  const sorter = new Sorter(150);
  for (const line of lines) sorter.add(line);
  const sorted = [...sorter.sorted()];
  await sorter.close();
  expect(sorted).toEqual(lines.sort());
});
