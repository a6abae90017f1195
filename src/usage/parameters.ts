// The filters and attributes of a request for the Item Report. What cannot be honoured is ignored and declared.
import { METRICS } from "./count.js";
import { counterException } from "./exceptions.js";
import { type Customization, EVERY_ITEM } from "./item-report.js";

const METRIC_TYPES = [...METRICS, "Limit_Exceeded", "No_License"];
const ACCESS_METHODS = ["Regular", "TDM"];
const DATA_TYPES = `Article Audiovisual Book_Segment Conference_Item Database_Full_Item Dataset Image
  Interactive_Resource Multimedia News_Item Other Patent Reference_Item Report Software Sound Standard
  Thesis_or_Dissertation Unspecified`.split(/\s+/);
/** The last three may be left out of an item for which they are unknown. */
const SHOWN = ["YOP", "Access_Method", "Authors", "Publication_Date", "Article_Version"];
/** Events say nothing of these. */
const UNSUPPORTED_FILTERS = ["access_type", "author", "attributed", "country_code", "subdivision_code"];
const COMMON = ["customer_id", "requestor_id", "api_key", "platform", "begin_date", "end_date"];

function isYears(value: string): boolean {
  return /^\d{4}(-\d{4})?$/.test(value) && value.slice(0, 4) <= value.slice(-4);
}

export function customizationOf(query: URLSearchParams): Customization {
  const unknown = new Set([...query.keys()].filter((name) => !COMMON.includes(name)));
  const invalid = { filter: [] as string[], attribute: [] as string[] };
  /** The valid values of a parameter, or undefined for its default. */
  const values = (kind: keyof typeof invalid, name: string, valid: string[] | typeof isYears): string[] | undefined => {
    unknown.delete(name);
    const asked = new Set(query.getAll(name).flatMap((list) => list.split("|").map((value) => value.trim())));
    asked.delete("");
    const taken = Array.isArray(valid) ? valid.filter((value) => asked.has(value)) : [...asked].filter(valid);
    for (const value of asked) if (!taken.includes(value)) invalid[kind].push(`${name}=${value}`);
    const isAll = kind === "filter" && Array.isArray(valid) && taken.length === valid.length;
    return taken.length === 0 || isAll ? undefined : taken;
  };
  const isTrue = (name: string): boolean =>
    values("attribute", name, ["True", "true", "False", "false"])?.[0]?.toLowerCase() === "true";

  const filters = {
    Metric_Type: values("filter", "metric_type", METRIC_TYPES),
    Data_Type: values("filter", "data_type", DATA_TYPES),
    Access_Method: values("filter", "access_method", ACCESS_METHODS),
    YOP: values("filter", "yop", isYears),
    Item_ID: values("filter", "item_id", (id) => id.length > 1)?.join("|"),
  };
  for (const name of UNSUPPORTED_FILTERS) values("filter", name, []);
  const attributes = {
    Attributes_To_Show: values("attribute", "attributes_to_show", SHOWN),
    Include_Parent_Details: isTrue("include_parent_details") ? "True" : undefined,
  };
  values("attribute", "granularity", ["Month"]);
  const components = isTrue("include_component_details");

  const lists = [[3050, [...unknown]] as const, [3060, invalid.filter] as const, [3062, invalid.attribute] as const];
  const exceptions = lists.flatMap(([code, list]) =>
    list.length > 0 ? [counterException(code, list.join(", "))] : [],
  );
  return { filters, attributes, exceptions: components ? [...exceptions, counterException(3063)] : exceptions };
}

/** All items have the same type, year and access method, so these filters take all of them or none. */
export function excludesEveryItem({ Data_Type, Access_Method, YOP }: Customization["filters"]): boolean {
  return [
    Data_Type?.includes(EVERY_ITEM.Data_Type),
    Access_Method?.includes(EVERY_ITEM.Access_Method),
    YOP?.some((years) => years.slice(0, 4) <= EVERY_ITEM.YOP && EVERY_ITEM.YOP <= years.slice(-4)),
  ].includes(false);
}
