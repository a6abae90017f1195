// The COUNTER 5.1 Item Report, as TSV and as JSON.
import { inertCell, printable } from "../core/text.js";
import { lastDayOf } from "./calendar.js";
import type { ItemUsage, Metric } from "./count.js";
import type { CounterException } from "./exceptions.js";
import { itemId, NAMESPACE } from "./item-id.js";

/** The customer that stands for all users, whatever their institution. */
export const THE_WORLD = { Institution_Name: "The World", Customer_ID: "0000000000000000" };
const WORLD_ID = `${NAMESPACE}:${THE_WORLD.Customer_ID}`;
/** Events describe no item. COUNTER writes an unknown year of publication as 0001. */
export const EVERY_ITEM = { Data_Type: "Unspecified", YOP: "0001", Access_Method: "Regular" };
const MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const COLUMNS =
  "Item Publisher Publisher_ID Platform DOI Proprietary_ID ISBN Print_ISSN Online_ISSN URI Data_Type Metric_Type Reporting_Period_Total";

/** What a client of the API has asked for, under the names that the report's header has. */
export interface Customization {
  filters: { Metric_Type?: string[]; Data_Type?: string[]; Access_Method?: string[]; YOP?: string[]; Item_ID?: string };
  attributes: { Attributes_To_Show?: string[]; Include_Parent_Details?: string };
  /** For what could not be honoured. */
  exceptions: CounterException[];
}

export interface ItemReport extends Customization {
  from: string;
  to: string;
  /** The months that each item has counts for. */
  months: string[];
  platform: string;
  created: string;
  createdBy: string;
  metrics: Metric[];
  items: AsyncIterable<ItemUsage>;
}

const sum = (counts: number[]): number => counts.reduce((total, count) => total + count, 0);

/** In TSV, a cell that begins with a quote would swallow its neighbours. */
function cell(value: string | number): string {
  return typeof value === "number" ? `${value}` : inertCell(value).replace(/^\s*"/, "'$&");
}

/** The API has no TSV, so there are no filters or attributes to show. */
export async function* tsv(report: ItemReport): AsyncGenerator<string> {
  const { months, platform, metrics } = report;
  const headings = [
    ...COLUMNS.split(" "),
    ...months.map((m) => `${MONTH_NAMES[Number(m.slice(5)) - 1]}-${m.slice(0, 4)}`),
  ];
  const row = (cells: (string | number)[]): string => `${headings.map((_, at) => cell(cells[at] ?? "")).join("\t")}\n`;
  const exceptions = report.exceptions.map(
    ({ Code, Message, Data }) => `${Code}: ${Message}${Data ? ` (${Data})` : ""}`,
  );
  const header = {
    Report_Name: "Item Report",
    Report_ID: "IR",
    Release: "5.1",
    Institution_Name: THE_WORLD.Institution_Name,
    Institution_ID: WORLD_ID,
    Metric_Types: "",
    Report_Filters: "",
    Report_Attributes: "",
    Exceptions: exceptions.join("; "),
    Reporting_Period: `Begin_Date=${report.from}-01; End_Date=${lastDayOf(report.to)}`,
    Created: report.created,
    Created_By: report.createdBy,
    Registry_Record: "",
  };
  yield `\ufeff${[...Object.entries(header), [], headings].map(row).join("")}`;
  for await (const { item, counts } of report.items) {
    const { DOI: doi = "", Proprietary = "", URI: uri = "" } = itemId(item);
    const start = ["", "", "", platform, doi, Proprietary, "", "", "", uri, EVERY_ITEM.Data_Type].map(cell).join("\t");
    yield metrics
      .filter((metric) => sum(counts[metric]) > 0)
      .map((metric) => `${[start, metric, sum(counts[metric]), ...counts[metric]].join("\t")}\n`)
      .join("");
  }
}

export async function* json(report: ItemReport): AsyncGenerator<string> {
  const { months, platform, metrics, filters, attributes, exceptions } = report;
  const isShown = ([name]: string[]): boolean | undefined =>
    name === "Data_Type" || attributes.Attributes_To_Show?.some((each) => each === name);
  const shown = Object.fromEntries(Object.entries(EVERY_ITEM).filter(isShown));
  const header = {
    Release: "5.1",
    Report_ID: "IR",
    Report_Name: "Item Report",
    Created: report.created,
    Created_By: report.createdBy,
    Institution_Name: THE_WORLD.Institution_Name,
    Institution_ID: { Proprietary: [WORLD_ID] },
    Registry_Record: "",
    Report_Filters: {
      Begin_Date: `${report.from}-01`,
      End_Date: lastDayOf(report.to),
      ...filters,
    },
    Report_Attributes: Object.values(attributes).some(Boolean) ? attributes : undefined,
    Exceptions: exceptions.length > 0 ? exceptions : undefined,
  };
  yield `{"Report_Header":${printable(JSON.stringify(header))},"Report_Items":[`;
  let any = false;
  for await (const { item, counts } of report.items) {
    const byMonth = (metric: Metric): object =>
      Object.fromEntries(months.map((month, at) => [month, counts[metric][at]]).filter(([, count]) => count));
    const used = metrics.filter((metric) => sum(counts[metric]) > 0);
    const Performance = Object.fromEntries(used.map((metric) => [metric, byMonth(metric)]));
    const entry = {
      Item: "",
      Publisher: "",
      Platform: platform,
      Item_ID: itemId(item),
      Attribute_Performance: [{ ...shown, Performance }],
    };
    yield `${any ? "," : '{"Items":['}${JSON.stringify(entry)}`;
    any = true;
  }
  yield `${any ? "]}" : ""}]}\n`;
}
