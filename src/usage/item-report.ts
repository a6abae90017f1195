// The COUNTER 5.1 Item Report, as TSV and as JSON.
import { inertCell, printable } from "../core/text.js";
import { lastDayOf } from "./calendar.js";
import { type ItemUsage, METRICS, type Metric } from "./count.js";

const NAMESPACE = "rsmirror";
const THE_WORLD = `${NAMESPACE}:0000000000000000`;
const DATA_TYPE = "Unspecified";
const MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const COLUMNS =
  "Item Publisher Publisher_ID Platform DOI Proprietary_ID ISBN Print_ISSN Online_ISSN URI Data_Type Metric_Type Reporting_Period_Total";
const DOI = /^(?:doi:|info:doi\/|https?:\/\/(?:dx\.)?doi\.org\/)?(10\.[1-9]\d{3}[\d.]*\/.+)$/i;
/** The URLs that RFC 3986 allows as they stand. Others are given as proprietary ids. */
const URI = /^https?:\/\/[a-z\d.-]+(?::\d+)?(?:[/?](?:[\w.~!$&'()*+,;=:@/?-]|%[\da-f]{2})*)?$/i;

export interface CounterException {
  Code: number;
  Message: string;
  Data?: string;
}

export interface ItemReport {
  months: string[];
  platform: string;
  created: string;
  createdBy: string;
  /** Undefined for all. */
  metrics?: Metric[];
  item?: string;
  exceptions: CounterException[];
  items: AsyncIterable<ItemUsage>;
}

function itemId(raw: string): { DOI?: string; Proprietary?: string; URI?: string } {
  const item = printable(raw);
  const doi = DOI.exec(item)?.[1];
  if (doi) return { DOI: doi };
  if (URI.test(item)) return { URI: item };
  return { Proprietary: /^[a-z][\w./]{1,17}:(?!\/\/)./i.test(item) ? item : `${NAMESPACE}:${item}` };
}

const sum = (counts: number[]): number => counts.reduce((total, count) => total + count, 0);

/** In TSV, a cell that begins with a quote would swallow its neighbours. */
function cell(value: string | number): string {
  return typeof value === "number" ? `${value}` : inertCell(value).replace(/^\s*"/, "'$&");
}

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
    Institution_Name: "The World",
    Institution_ID: THE_WORLD,
    Metric_Types: metrics?.join("; ") ?? "",
    Report_Filters: report.item === undefined ? "" : `Item_ID=${report.item}`,
    Report_Attributes: "",
    Exceptions: exceptions.join("; "),
    Reporting_Period: `Begin_Date=${months[0]}-01; End_Date=${lastDayOf(months.at(-1) as string)}`,
    Created: report.created,
    Created_By: report.createdBy,
    Registry_Record: "",
  };
  yield `\ufeff${[...Object.entries(header), [], headings].map(row).join("")}`;
  for await (const { item, counts } of report.items) {
    const { DOI: doi = "", Proprietary = "", URI: uri = "" } = itemId(item);
    const start = ["", "", "", platform, doi, Proprietary, "", "", "", uri, DATA_TYPE].map(cell).join("\t");
    yield (metrics ?? METRICS)
      .filter((metric) => sum(counts[metric]) > 0)
      .map((metric) => `${[start, metric, sum(counts[metric]), ...counts[metric]].join("\t")}\n`)
      .join("");
  }
}

export async function* json(report: ItemReport): AsyncGenerator<string> {
  const { months, platform, metrics, exceptions } = report;
  const header = {
    Release: "5.1",
    Report_ID: "IR",
    Report_Name: "Item Report",
    Created: report.created,
    Created_By: report.createdBy,
    Institution_Name: "The World",
    Institution_ID: { Proprietary: [THE_WORLD] },
    Registry_Record: "",
    Report_Filters: {
      Begin_Date: `${months[0]}-01`,
      End_Date: lastDayOf(months.at(-1) as string),
      Metric_Type: metrics,
      Item_ID: report.item,
    },
    Exceptions: exceptions.length > 0 ? exceptions : undefined,
  };
  yield `{"Report_Header":${printable(JSON.stringify(header))},"Report_Items":[`;
  let any = false;
  for await (const { item, counts } of report.items) {
    const byMonth = (metric: Metric): object =>
      Object.fromEntries(months.map((month, at) => [month, counts[metric][at]]).filter(([, count]) => count));
    const used = (metrics ?? METRICS).filter((metric) => sum(counts[metric]) > 0);
    const Performance = Object.fromEntries(used.map((metric) => [metric, byMonth(metric)]));
    const entry = {
      Item: "",
      Publisher: "",
      Platform: platform,
      Item_ID: itemId(item),
      Attribute_Performance: [{ Data_Type: DATA_TYPE, Performance }],
    };
    yield `${any ? "," : '{"Items":['}${JSON.stringify(entry)}`;
    any = true;
  }
  yield `${any ? "]}" : ""}]}\n`;
}
