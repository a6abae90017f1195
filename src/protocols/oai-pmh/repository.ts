// Requests to one repository: one at a time, compressed, and with its errors turned into ours.
import { hash } from "node:crypto";
import pLimit from "p-limit";
import { RsmirrorError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import { formatDatetime, parseDatetime } from "../../core/time.js";
import type { Listed, Version } from "../../core/vocabulary.js";
import type { Download, DownloadOptions } from "../../http/download.js";
import { statusError } from "../../http/errors.js";
import { type DocumentContext, downloadDocument } from "../common/documents.js";
import { landingPage } from "./landing-page.js";
import { type Arguments, namerOf, recordUrl, requestUrl } from "./names.js";
import { type Entry, Response } from "./response.js";

/** The protocol has its errors come with 200, but they are sent with these too. */
const ERROR_STATUSES = [400, 404, 422];
export const LANDING_PAGE_RELATION = "describes";

/** An error that the repository has answered with. */
export class ProtocolError extends RsmirrorError {
  /** Such as `badResumptionToken`. */
  readonly condition: string;

  constructor({ code, message }: { code: string; message: string }) {
    super("oai-pmh-error", `the repository answers ${quoted(message ? `${code}: ${message}` : code)}`);
    this.condition = code;
  }
}

export const isCondition = (error: unknown, ...conditions: string[]): boolean =>
  error instanceof ProtocolError && conditions.includes(error.condition);

/** A response that has been downloaded. */
export class Answer {
  readonly url: string;
  readonly response: Response;
  readonly #verb;
  readonly #download;

  constructor({ onProblem }: DocumentContext, url: string, verb: string, download: Download) {
    this.url = url;
    this.#verb = verb;
    this.#download = download;
    this.response = new Response({
      charset: download.charset,
      onProblem: (code, message, line) =>
        onProblem(url, { severity: code === "unusable-record" ? "error" : "warning", code, message, line }),
    });
  }

  /** On the repository's clock. Known once the entries have been read. */
  get time(): number | undefined {
    return parseDatetime(this.response.fields.get("responseDate") ?? "") ?? this.#download.date;
  }

  async *entries(): AsyncGenerator<Entry[]> {
    const { response } = this;
    const { status, headers } = this.#download.response;
    try {
      yield* response.entries(this.#download.bytes());
    } catch (error) {
      throw status >= 400 && !response.recognised ? statusError(status, headers) : error;
    } finally {
      this.discard();
    }
    if (response.error) throw new ProtocolError(response.error);
    if (status >= 400) throw statusError(status, headers);
    if (response.verb !== this.#verb) throw new RsmirrorError("malformed", `the answer has no ${this.#verb} element`);
  }

  /** Reads it to its end, and keeps only the first entry. */
  async first(): Promise<Entry | undefined> {
    let first: Entry | undefined;
    for await (const batch of this.entries()) first ??= batch[0];
    return first;
  }

  discard(): void {
    this.#download.remove();
  }
}

export class Repository {
  readonly base: string;
  readonly context: DocumentContext;
  /** What it has answered to `Identify`. */
  identity = new Map<string, string>();
  /** On its clock. */
  identifiedAt: number | undefined;
  /** Whether `from` and `until` may have a time of day. */
  takesSeconds = false;
  readonly #turn = pLimit(1);
  readonly #host;
  readonly #namers = new Map<string, (identifier: string) => string>();

  constructor(context: DocumentContext, base: string) {
    this.context = context;
    this.base = base;
    this.#host = new URL(base).hostname;
  }

  async ask(verb: string, args?: Arguments, options?: Partial<DownloadOptions>): Promise<Answer> {
    const url = requestUrl(this.base, verb, args);
    const download = await this.#turn(() =>
      downloadDocument(this.context, url, {
        headers: { "accept-encoding": "gzip, deflate" },
        acceptError: ({ status }) => ERROR_STATUSES.includes(status),
        ...options,
      }),
    );
    return new Answer(this.context, url, verb, download);
  }

  async identify(options?: Partial<DownloadOptions>): Promise<this> {
    const answer = await this.ask("Identify", {}, options);
    await answer.first();
    this.identity = answer.response.fields;
    this.identifiedAt = answer.time;
    this.takesSeconds = /ss/i.test(this.identity.get("granularity") ?? "");
    return this;
  }

  /** The day or the second that a time is in. */
  datestamp(time: number | undefined): string | undefined {
    if (time === undefined) return undefined;
    const text = formatDatetime(Math.floor(time / 1000) * 1000);
    return this.takesSeconds ? text : text.slice(0, 10);
  }

  /** A record with its bytes, or a header without. */
  itemOf(metadataPrefix: string, { identifier, datestamp, document, mentions }: Entry): Listed {
    const namer = this.#namers.get(metadataPrefix) ?? namerOf(this.base, metadataPrefix);
    this.#namers.set(metadataPrefix, namer);
    const url = recordUrl(this.base, metadataPrefix, identifier);
    const version: Version = { hashes: {}, lastmod: parseDatetime(datestamp), name: namer(identifier) };
    if (document === undefined) return { url, version: { ...version, dateOnly: true } };
    const bytes = Buffer.from(document);
    const href = landingPage(mentions, this.#host);
    // A datestamp cannot tell two versions of one day apart.
    version.hashes = { "sha-256": hash("sha256", bytes) };
    version.ownHash = true;
    version.length = bytes.length;
    version.type = "application/xml";
    version.inline = bytes.toString("base64");
    if (href !== undefined) version.links = [{ rel: LANDING_PAGE_RELATION, href }];
    return { url, version };
  }

  /** The present version of the record with this URL. Throws `http-404` only if the repository says that it has none. */
  async getRecord(url: string): Promise<Version> {
    const { identifier = "", metadataPrefix = "" } = Object.fromEntries(new URL(url).searchParams);
    const gone = (cause: string): RsmirrorError =>
      new RsmirrorError("http-404", `${cause}. If it has been withdrawn, sync with --baseline`);
    const answer = await this.ask("GetRecord", { metadataPrefix, identifier });
    const entry = await answer.first().catch((error) => {
      if (isCondition(error, "idDoesNotExist", "cannotDisseminateFormat")) throw gone(error.message);
      throw error.code === "http-404" ? new RsmirrorError("not-oai-pmh", error.message) : error;
    });
    if (!entry) throw answer.response.flaw ?? new RsmirrorError("malformed", "the answer has no record");
    if (entry.identifier !== identifier)
      throw new RsmirrorError("wrong-record", `the answer is the record ${quoted(entry.identifier)}`);
    if (entry.deleted) throw gone("the record is marked as deleted");
    return this.itemOf(metadataPrefix, entry).version;
  }
}
