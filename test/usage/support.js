import { readFileSync } from "node:fs";
import Ajv from "ajv/dist/2020.js";
import addFormats from "ajv-formats";
import { onTestFinished } from "vitest";
import { harvestUsage, usageReport } from "../../dist/index.js";
import { CORPUS } from "../support/corpus.js";
import { collect, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";

export const FIREFOX = "Mozilla/5.0 (X11; Linux x86_64; rv:120.0) Gecko/20100101 Firefox/120.0";
export const GOOGLEBOT = "Mozilla/5.0 (compatible; Googlebot/2.1)";
export const WHO = { requestorId: "stats.example", requestorName: "Stats & Co", requestorEmail: "stats@example.org" };
export const WHO_FLAGS = [
  "--requestor-id",
  "stats.example",
  "--requestor-name",
  "Stats",
  "--requestor-email",
  "s@example.org",
];

export function event(
  time,
  { item = "1", user = "a", file = `${item}.pdf`, type = "objectFile", agent = FIREFOX } = {},
) {
  const info = `<metadata-by-val><format>x</format><metadata><requesterinfo xmlns="http://dini.de/namespace/oas-requesterinfo">
    <user-agent>${agent}</user-agent></requesterinfo></metadata></metadata-by-val>`;
  return `<context-object timestamp="${time}">
  <referent><identifier>oai:repo:${item}</identifier><identifier>https://repo.example/${file}</identifier></referent>
  <referring-entity><identifier>https://search.example/?q=secret</identifier></referring-entity>
  <requester><identifier>data:,192.0.2.0</identifier><identifier>data:,${user.repeat(32)}</identifier>${agent === null ? "" : info}</requester>
  <service-type><metadata-by-val><format>x</format><metadata><t:type>info:eu-repo/semantics/${type}</t:type></metadata></metadata-by-val></service-type>
</context-object>`;
}

export const envelope = (body) =>
  `<e:Envelope xmlns:e="http://schemas.xmlsoap.org/soap/envelope/"><e:Body>${body}</e:Body></e:Envelope>`;
export const response = (content) =>
  envelope(
    `<ReportResponse xmlns="http://www.niso.org/schemas/sushi"><ReportDefinition Release="urn:isbot"/>${content}</ReportResponse>`,
  );
export const eventsOf = (events, more = "", namespace = "info:ofi/fmt:xml:xsd:ctx") =>
  response(
    `<Report><context-objects xmlns="${namespace}" xmlns:t="http://purl.org/dc/terms/">${events.join("\n")}</context-objects></Report>${more}`,
  );
export const exception = (number, more = "") =>
  `<Exception><Number>${number}</Number><Message>Said</Message>${more}</Exception>`;

/** A repository that answers from `days`, and with an empty report for any other day. */
export async function repository(days = {}, dir = tempDir()) {
  const server = await Server.start();
  const asked = [];
  server.routes.set("/sushi", async (request, reply) => {
    const body = Buffer.concat(await collect(request)).toString();
    const day = /<Begin>(.*?)</.exec(body)[1];
    asked.push({ day, body, headers: request.headers });
    const answer = days[day] ?? [];
    return typeof answer === "function" ? answer(reply) : Array.isArray(answer) ? eventsOf(answer) : answer;
  });
  const url = `${server.url}/sushi`;
  const harvest = (from, to = from, more = {}) => harvestUsage({ url, dir, from, to, retries: 0, ...WHO, ...more });
  return { server, url, dir, days, asked, harvest };
}

export async function reportOf(dir, from = "2024-03", more = {}) {
  return JSON.parse((await collect(usageReport({ dir, from, to: from, format: "json", ...more }))).join(""));
}

/** By item: investigations, requests, unique investigations, unique requests. */
export function totals(report) {
  const metrics = [
    "Total_Item_Investigations",
    "Total_Item_Requests",
    "Unique_Item_Investigations",
    "Unique_Item_Requests",
  ];
  return Object.fromEntries(
    (report.Report_Items[0]?.Items ?? []).map(({ Item_ID, Attribute_Performance: [{ Performance }] }) => [
      Object.values(Item_ID)[0],
      metrics.map((metric) => Object.values(Performance[metric] ?? {}).reduce((a, b) => a + b, 0)),
    ]),
  );
}

let ajv;
/** What COUNTER's own schema finds wrong. */
export function schemaErrors(name, value) {
  if (!ajv) {
    const { components } = JSON.parse(readFileSync(`${CORPUS}sushi/counter51/COUNTER_SUSHI_API.min.json`, "utf8"));
    ajv = addFormats(new Ajv({ strict: false, unicodeRegExp: false })).addSchema({ components }, "api");
  }
  return ajv.validate(`api#/components/schemas/${name}`, value) ? [] : ajv.errors;
}

export async function started(starting) {
  const server = await starting;
  onTestFinished(() => server.close());
  return server;
}
