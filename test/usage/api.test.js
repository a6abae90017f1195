import { expect, onTestFinished, test, vi } from "vitest";
import { serveUsage } from "../../dist/index.js";
import { hasCorpus } from "../support/corpus.js";
import { event, reportOf, repository, schemaErrors, started, totals } from "./support.js";

const use = (day, id, user = "a") =>
  event(`${day}T10:00:00Z`, { user }).replace(/<referent>.*/, `<referent><identifier>${id}</identifier></referent>`);

/** February and March 2024 are harvested, and so is the start of April, in which it is now. */
async function api(lastDay = "2024-04-02") {
  const { harvest, dir } = await repository({
    "2024-03-05": [
      use("2024-03-05", "https://doi.org/10.1234/Ab"),
      use("2024-03-05", "doi:10.1234/Ab", "b"),
      use("2024-03-05", "plain"),
    ],
    "2024-04-01": [use("2024-04-01", "april")],
  });
  await harvest("2024-02-01", lastDay);
  vi.useFakeTimers({ now: Date.parse("2024-04-03T12:00:00Z"), toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  const { url } = await started(serveUsage({ dir, listen: "0" }));
  const get = async (path) => (await fetch(`${url}r51/${path}`)).json();
  const ir = async (begin, end, more = "") => {
    const answer = await get(`reports/ir?begin_date=${begin}&end_date=${end}&${more}`);
    if (hasCorpus) expect(schemaErrors(answer.Code ? `Exception_${answer.Code}` : "IR", answer)).toEqual([]);
    return answer;
  };
  return { dir, get, ir };
}

const codes = (answer) => answer.Code ?? (answer.Report_Header.Exceptions ?? []).map(({ Code }) => Code);
const items = (report) => Object.keys(totals(report));
const BOTH = ["10.1234/Ab", "rsmirror:plain"];

test("the API gives only months that are over, and declares the others", async () => {
  const { dir, get, ir } = await api();
  expect(await get("members")).toEqual([{ Institution_Name: "The World", Customer_ID: "0000000000000000" }]);
  expect(await get("reports")).toMatchObject([{ First_Month_Available: "2024-02", Last_Month_Available: "2024-03" }]);
  for (const [begin, end, expected] of [
    ["2024-03", "2024-03", []],
    ["2024-03-01", "2024-03", []],
    ["2024-02", "2024-02", [3030]],
    ["2023-12", "2024-01", [3032]],
    ["2024-01", "2024-02", [3030, 3032]],
    ["2000-01", "2099-12", [3031, 3032]],
    ["2024-04", "2024-04", 3020],
    ["2025-01", "2025-02", 3020],
    ["2024-03-20", "2024-03-10", 3020],
    ["x", "", 1030],
  ]) {
    expect(codes(await ir(begin, end)), `${begin} ${end}`).toEqual(expected);
  }
  const open = await ir("2024-01", "2024-04");
  expect(open.Report_Header.Report_Filters).toEqual({ Begin_Date: "2024-01-01", End_Date: "2024-03-31" });
  expect(items(open)).toEqual(BOTH);
  expect(Object.keys(open.Report_Items[0].Items[0].Attribute_Performance[0].Performance.Total_Item_Requests)).toEqual([
    "2024-03",
  ]);
  const april = await reportOf(dir, "2024-04");
  expect([items(april), codes(april)]).toEqual([["rsmirror:april"], [3031]]);
});

test("a month whose last day has yet to be harvested is not ready", async () => {
  const { get, ir } = await api("2024-03-30");
  expect(await get("reports")).toMatchObject([{ Last_Month_Available: "2024-02" }]);
  const march = await ir("2024-03", "2024-03");
  expect([items(march), codes(march)]).toEqual([[], [3031]]);
});

test("the API honours each filter and attribute, or declares that it does not", async () => {
  const { ir } = await api();
  for (const [query, expected, exceptions] of [
    ["item_id=10.1234/ab", ["10.1234/Ab"], []],
    ["item_id=https://doi.org/10.1234/AB|plain", BOTH, []],
    ["item_id=rsmirror:plain", ["rsmirror:plain"], []],
    ["item_id=10.1234/other", [], [3030]],
    ["metric_type=No_License", [], [3030]],
    ["metric_type=&data_type=Unspecified|Article&access_method=Regular&yop=0001-2020", BOTH, []],
    ["data_type=Article", [], [3030]],
    ["access_method=TDM", [], [3030]],
    ["yop=2020|2022-2023", [], [3030]],
    ["access_type=Open&country_code=SE", BOTH, [3060]],
    ["granularity=Month&include_parent_details=True&include_component_details=False", BOTH, []],
    ["granularity=Total&include_component_details=True&colour=red", BOTH, [3050, 3062, 3063]],
  ]) {
    const report = await ir("2024-03", "2024-03", query);
    expect([items(report), codes(report)], query).toEqual([expected, exceptions]);
  }
  const shown = await ir("2024-03", "2024-03", "attributes_to_show=YOP|Access_Method");
  expect(shown.Report_Header.Report_Attributes).toEqual({ Attributes_To_Show: ["YOP", "Access_Method"] });
  expect(shown.Report_Items[0].Items[0].Attribute_Performance).toMatchObject([
    { YOP: "0001", Access_Method: "Regular" },
  ]);
  expect(totals(shown)["10.1234/Ab"]).toEqual([2, 2, 2, 2]);
});
