// What an OAI-PMH repository says of itself, and where it or one of its responses breaks the protocol.
import type { Code } from "../core/codes.js";
import { survivable } from "../core/errors.js";
import { formatCount, quoted } from "../core/text.js";
import { parseDatetime } from "../core/time.js";
import type { WorkingMap } from "../core/vocabulary.js";
import type { Bytes } from "../formats/xml/decode.js";
import { XmlError } from "../formats/xml/errors.js";
import type { DocumentContext } from "../protocols/common/documents.js";
import { requestUrl } from "../protocols/oai-pmh/names.js";
import { isCondition, Repository } from "../protocols/oai-pmh/repository.js";
import { type Entry, Response } from "../protocols/oai-pmh/response.js";
import { FORMATS, readCatalogue, SETS } from "../protocols/oai-pmh/selection.js";
import type { DocumentReport, ListedProblem } from "./document.js";

/** How many problems of one code are listed, and how many sets, unless all are asked for. */
const SHOWN = { problems: 20, sets: 100 };
const GRANULARITIES = ["YYYY-MM-DD", "YYYY-MM-DDThh:mm:ssZ"];
const DELETION_POLICIES = ["no", "transient", "persistent"];
const UTC = /^\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\dZ)?$/;

/** As the repository words it. What it does not say is null. */
export interface RepositoryReport {
  baseUrl: string;
  name: string | null;
  protocolVersion: string | null;
  adminEmail: string | null;
  earliestDatestamp: string | null;
  granularity: string | null;
  deletedRecord: string | null;
  /** How many records it has in its first format, deleted ones included. It may be an estimate. */
  records: number | null;
  formats: { metadataPrefix: string; namespace: string | null; schema: string | null }[];
  sets: { setSpec: string; name: string | null }[];
  /** Whether it has more sets than are listed. */
  moreSets: boolean;
}

function inMemory(): WorkingMap<number> {
  return new Map<string | number, number>();
}

export class RepositoryCheck {
  readonly #problems: (ListedProblem & { url?: string })[] = [];
  readonly #counts = new Map<string, { severity: ListedProblem["severity"]; count: number }>();
  readonly #all;
  #entries = 0;

  constructor(all = false) {
    this.#all = all;
  }

  get report(): DocumentReport {
    const problems = [...this.#problems];
    for (const [code, { severity, count }] of this.#all ? [] : this.#counts) {
      const more = count - SHOWN.problems;
      const message = `${formatCount(more)} more like these; --all lists them`;
      if (more > 0) problems.push({ severity, code, message, count: more });
    }
    return { root: "OAI-PMH", capability: null, entries: this.#entries, bytes: 0, times: {}, problems };
  }

  /** A saved response. */
  async file(input: Bytes): Promise<void> {
    const onProblem = (code: Code, message: string, line: number): void =>
      this.#note({ severity: code === "unusable-record" ? "error" : "warning", code, message, line });
    try {
      await this.#records(new Response({ onProblem }).entries(input));
    } catch (error) {
      this.#fault(error);
    }
  }

  /** Reads the formats, the sets and the first page of records. */
  async repository(context: DocumentContext, { base, identity }: Repository): Promise<RepositoryReport> {
    const repository = new Repository({ ...context, onProblem: (url, problem) => this.#note(problem, url) }, base);
    const said = (name: string): string | null => identity.get(name) ?? null;
    const report: RepositoryReport = {
      ...{ baseUrl: base, name: said("repositoryName"), protocolVersion: said("protocolVersion") },
      ...{ adminEmail: said("adminEmail"), earliestDatestamp: said("earliestDatestamp") },
      ...{ granularity: said("granularity"), deletedRecord: said("deletedRecord") },
      ...{ records: null, formats: [], sets: [], moreSets: false },
    };
    this.#identity(report);
    await this.#catalogues(repository, report);
    const prefixes = report.formats.map(({ metadataPrefix }) => metadataPrefix);
    const metadataPrefix = prefixes.includes("oai_dc") ? "oai_dc" : (prefixes[0] ?? "oai_dc");
    const url = requestUrl(base, "ListRecords", { metadataPrefix });
    if (prefixes.length > 0 && metadataPrefix !== "oai_dc")
      this.#note({ severity: "error", code: "no-oai-dc", message: "It does not offer oai_dc" }, base);
    try {
      const answer = await repository.ask("ListRecords", { metadataPrefix });
      await this.#records(answer.entries(), url);
      report.records = answer.response.token ? (answer.response.completeListSize ?? null) : this.#entries;
    } catch (error) {
      if (isCondition(error, "noRecordsMatch")) report.records = 0;
      else this.#fault(error, url);
    }
    return report;
  }

  #identity({ baseUrl, protocolVersion, granularity, deletedRecord }: RepositoryReport): void {
    const url = requestUrl(baseUrl, "Identify");
    const check = (name: string, value: string | null, allowed: string[]): void => {
      const message = `Its ${name} is ${value === null ? "missing" : quoted(value)}, and must be ${allowed.join(" or ")}`;
      if (!allowed.includes(value ?? "")) this.#note({ severity: "error", code: "invalid-identify", message }, url);
    };
    check("protocolVersion", protocolVersion, ["2.0"]);
    check("granularity", granularity, GRANULARITIES);
    check("deletedRecord", deletedRecord, DELETION_POLICIES);
  }

  async #catalogues(repository: Repository, report: RepositoryReport): Promise<void> {
    const { formats, sets } = report;
    const failures = [
      await readCatalogue(repository, FORMATS, inMemory(), (fields) => {
        const [namespace = null, schema = null] = [fields.get(FORMATS.label), fields.get("schema")];
        return formats.push({ metadataPrefix: fields.get(FORMATS.key) ?? "", namespace, schema }) < SHOWN.sets;
      }),
      await readCatalogue(repository, SETS, inMemory(), (fields) => {
        report.moreSets = !this.#all && sets.length >= SHOWN.sets;
        if (!report.moreSets) sets.push({ setSpec: fields.get(SETS.key) ?? "", name: fields.get(SETS.label) ?? null });
        return !report.moreSets;
      }),
    ];
    for (const { url, code, message } of failures.flatMap((failure) => failure ?? []))
      this.#note({ severity: "error", code, message }, url);
  }

  async #records(batches: AsyncIterable<Entry[]>, url?: string): Promise<void> {
    for await (const batch of batches) {
      this.#entries += batch.length;
      for (const { identifier, datestamp } of batch) {
        if (identifier === "" || (UTC.test(datestamp) && parseDatetime(datestamp) !== undefined)) continue;
        const message = `${quoted(identifier)} has the datestamp ${quoted(datestamp)}, which is not a day or a second in UTC`;
        const severity = parseDatetime(datestamp) === undefined ? "error" : "warning";
        this.#note({ severity, code: "invalid-datestamp", message }, url);
      }
    }
  }

  #fault(error: unknown, url?: string): void {
    const { code, message } = survivable(error);
    this.#note({ severity: "error", code, message, line: error instanceof XmlError ? error.line : undefined }, url);
  }

  #note(problem: ListedProblem, url?: string): void {
    const count = (this.#counts.get(problem.code)?.count ?? 0) + 1;
    this.#counts.set(problem.code, { severity: problem.severity, count });
    if (this.#all || count <= SHOWN.problems) this.#problems.push({ ...problem, url });
  }
}
