import { checkNumber, RsmirrorError, survivable, throwIfAborted, usageError } from "../core/errors.js";
import { plural, quoted } from "../core/text.js";
import { DAY } from "../core/time.js";
import { typedUrl } from "../core/url.js";
import { XmlError } from "../formats/xml/errors.js";
import {
  type CredentialOptions,
  checkCredentialOptions,
  checkOwners,
  type Grant,
  grantFor,
} from "../http/credentials.js";
import { Download } from "../http/download.js";
import { FetchError } from "../http/errors.js";
import { checkNetworkOptions } from "../http/options.js";
import { SourceClient } from "../http/source-client.js";
import { addDays, checkDay, daysBetween, startOf, yesterday } from "./calendar.js";
import { belongsTo } from "./count.js";
import { PARTIAL_DATA, type Refused, refusalIn } from "./outcome.js";
import { ISBOT, loadRobots } from "./robots.js";
import { tally, usageDay } from "./status.js";
import { type DayRecord, type Repository, type StoredEvents, UsageStore } from "./store.js";
import { Message, REPORT_NAME, requestXml, XML_TYPE } from "./sushi.js";
import type { HarvestUsageOptions as BaseOptions, HarvestUsageResult } from "./types.js";

export interface HarvestUsageOptions extends BaseOptions, CredentialOptions {}

const DEFAULT_MAX_SIZE = 20e9;
const HEADERS = { "content-type": XML_TYPE, soapaction: '"SushiService:GetReportIn"' };
const NEW_REPOSITORY = "A new repository needs --from, --requestor-id, --requestor-name and --requestor-email.";

function check(options: HarvestUsageOptions): void {
  const { from, to } = options;
  checkNetworkOptions(options);
  checkCredentialOptions(options);
  checkNumber("maxSize", options.maxSize, 1);
  checkDay("--from", from);
  checkDay("--to", to);
  if (to !== undefined && to > addDays(yesterday(), 2)) throw usageError(`--to ${to} is in the future.`);
  if (from !== undefined && from > (to ?? yesterday())) {
    throw usageError(`--from ${from} is after ${to === undefined ? "yesterday; give --to as well" : `--to ${to}`}.`);
  }
}

/** The repositories to ask, as they are to be remembered. */
function chosen(store: UsageStore, options: HarvestUsageOptions): Repository[] {
  const known = [...store.repositories.values()];
  const updated = (url: string, old?: Repository): Repository => {
    const id = options.requestorId ?? old?.requestor.id;
    const name = options.requestorName ?? old?.requestor.name;
    const email = options.requestorEmail ?? old?.requestor.email;
    const [from] = [options.from, old?.from].filter(Boolean).sort();
    if (!id || !name || !email || !from) throw usageError(NEW_REPOSITORY);
    return {
      id: old?.id ?? (known.at(-1)?.id ?? 0) + 1,
      url,
      requestor: { id, name, email },
      customerId: options.customerId ?? old?.customerId,
      from,
      allowHosts: [...new Set([...(old?.allowHosts ?? []), ...(options.allowHosts ?? [])])],
      credentials: old?.credentials === true,
    };
  };
  if (options.url !== undefined) {
    const url = typedUrl(options.url);
    return [
      updated(
        url,
        known.find((repository) => repository.url === url),
      ),
    ];
  }
  if (known.length === 0) throw new RsmirrorError("no-usage", `No repository is known yet. ${NEW_REPOSITORY}`);
  return known.map((repository) => updated(repository.url, repository));
}

/** The harvest of one repository. */
class Harvester {
  readonly #store;
  readonly #repository;
  readonly #options;
  readonly #client;
  readonly #robots;
  /** An address that has never answered in SUSHI is not remembered, or a typing error would fail every night. */
  #known;
  #releaseNoted = false;

  constructor(store: UsageStore, repository: Repository, options: HarvestUsageOptions, grant: Grant) {
    const { url, allowHosts } = repository;
    const network = { ...options, allowHosts, token: undefined, headers: grant.headers };
    this.#store = store;
    this.#repository = repository;
    this.#options = options;
    this.#robots = (store.robots ?? ISBOT).name;
    this.#known = store.repositories.get(repository.id) !== undefined;
    if (this.#known) store.saveRepository(repository);
    this.#client = new SourceClient(url, network, grant.advice, options.signal);
  }

  async *run(): AsyncGenerator<[string, DayRecord]> {
    const { from, to = yesterday(), signal } = this.#options;
    let general: Refused | undefined;
    try {
      for (const day of daysBetween(from ?? this.#repository.from, to)) {
        throwIfAborted(signal);
        const { stored, setback } = this.#store.days.get([this.#repository.id, day]) ?? {};
        if (from === undefined && (stored || setback?.final)) continue;
        if (from === undefined && (setback?.retryAt ?? 0) > Date.now()) yield [day, { setback }];
        else if (general) yield [day, { setback: general }];
        else {
          const outcome = await this.#harvest(day, stored);
          if ("code" in outcome) {
            const { general: stop, ...kept } = outcome;
            if (stop) general = outcome;
            if (this.#known) this.#store.saveSetback(this.#repository, day, kept);
          } else this.#store.saveDay(this.#repository, day, outcome);
          this.#store.sweep();
          yield [day, "code" in outcome ? { setback: outcome } : { stored: outcome }];
        }
      }
    } finally {
      await this.#client.close();
    }
  }

  async #harvest(day: string, old: StoredEvents | undefined): Promise<StoredEvents | Refused> {
    const draft = this.#store.draft();
    const start = startOf(day);
    let unusable = 0;
    let misdated = 0;
    let irregular = 0;
    const response = new Message((object) => {
      if (!object.succeeded) return;
      const event = object.event(start + DAY / 2);
      if (event) draft.add(event);
      else unusable++;
      if (object.time === undefined || !belongsTo(start, object.time)) misdated++;
      if (object.irregularTime) irregular++;
    });
    const refused = (await this.#ask(day, response)) ?? refusalIn(response, this.#robots);
    if (response.kind !== "" && !this.#known) {
      this.#store.saveRepository(this.#repository);
      this.#known = true;
    }
    if (refused) return refused;
    unusable += response.skipped;
    const stored = draft.finish(unusable > 0 || response.exceptions.some(({ number }) => number === PARTIAL_DATA));
    if (stored.events === 0 && unusable > 0) {
      const message = "No event names both a referent and a known service type. Tell the repository's operator.";
      return { state: "failed", code: "not-events", message };
    }
    // As when the repository's logs have been rotated away since.
    if (old && stored.events < old.events && (stored.partial || stored.events === 0)) {
      const message = `The repository now has only ${plural(stored.events, "event")} of this day, so the stored day stays.`;
      return { state: "failed", code: "day-shrunk", message };
    }
    const warn = (message: string): void =>
      this.#options.onProgress?.({
        type: "notice",
        level: "warning",
        message: `${message} (${this.#repository.url}, ${day})`,
      });
    for (const { number, message } of response.exceptions)
      warn(`[sushi-${number}] The answer has exception ${number}, ${quoted(message)}`);
    for (const guess of response.guesses) warn(guess);
    if (irregular > 0)
      warn(`[irregular-time] The answer has ${plural(irregular, "time")} without a "T" or a zone; no zone means UTC`);
    if (unusable > 0)
      warn(
        `[unusable-event] Left out ${plural(unusable, "event")} without readable XML, a referent or a known service type`,
      );
    if (misdated > 0)
      warn(
        `[misdated-event] The answer has ${plural(misdated, "event")} with another date or none. All count under the day that was requested`,
      );
    const { release } = response.request;
    if (release !== `urn:${this.#robots}` && !this.#releaseNoted) {
      warn(
        `[other-robot-list] The answer names the robot list ${quoted(release)}, not ${quoted(`urn:${this.#robots}`)}`,
      );
      this.#releaseNoted = true;
    }
    return stored;
  }

  /** Reads the answer into `response`, or says why that failed. */
  async #ask(day: string, response: Message): Promise<Refused | undefined> {
    const { url, requestor, customerId = requestor.id } = this.#repository;
    const { maxSize: maxBytes = DEFAULT_MAX_SIZE, signal } = this.#options;
    const release = `urn:${this.#robots}`;
    let download: Download | undefined;
    try {
      download = await Download.get(this.#client, url, this.#store.temporary, {
        body: requestXml({ requestor, customerId, name: REPORT_NAME, release, begin: day, end: addDays(day, 1) }),
        headers: HEADERS,
        maxBytes,
        acceptError: ({ headers }) => /^(text|application)\/(soap\+)?xml/i.test(headers["content-type"] ?? ""),
      });
      await response.read(download.bytes(), { charset: download.charset, maxBytes, signal });
      return undefined;
    } catch (error) {
      throwIfAborted(signal);
      const { code, message } = survivable(error);
      const status = download?.response.status ?? 200;
      const cause = `${message}${error instanceof XmlError ? ` (line ${error.line})` : ""}`;
      const advice =
        this.#known || response.kind !== "" ? "The next harvest asks again." : "Check the URL, and run again.";
      return {
        state: "failed",
        code: status >= 400 ? `http-${status}` : code,
        message: `No usable answer: ${status >= 400 ? `HTTP ${status}, and ` : ""}${cause}. ${advice}`,
        general:
          code === "not-sushi" ||
          (error instanceof FetchError && /^(unreachable|tls|host-down|address-refused|http-40[1345])$/.test(code)),
      };
    } finally {
      download?.remove();
    }
  }
}

export async function harvest(options: HarvestUsageOptions): Promise<HarvestUsageResult> {
  check(options);
  if (options.url !== undefined) typedUrl(options.url);
  const complete =
    options.url && options.from && options.requestorId && options.requestorName && options.requestorEmail;
  const robots = options.robots === undefined ? undefined : await loadRobots(options.robots, options);
  const days: HarvestUsageResult["days"] = [];
  try {
    await UsageStore.use(options, complete ? "create" : "write", async (store) => {
      const repositories = chosen(store, options);
      const recipients = { all: [...store.repositories.values()], command: "usage harvest" };
      const doubt = options.url === undefined ? checkOwners(options, recipients) : undefined;
      if (doubt) options.onProgress?.({ type: "notice", level: "warning", message: `[credentials-withheld] ${doubt}` });
      if (robots) store.saveRobots(robots);
      for (const repository of repositories) {
        const { url } = repository;
        const grant = grantFor(options, recipients, repository, options.url);
        repository.credentials ||= grant.secret;
        for await (const [day, record] of new Harvester(store, repository, options, grant).run()) {
          days.push({ url, ...usageDay(day, record) });
          if (!record.stored) continue;
          const message = `${url} ${day}: ${plural(record.stored.events, "event")}`;
          options.onProgress?.({ type: "notice", level: "info", message });
        }
      }
    });
  } catch (error) {
    throw options.url && error instanceof RsmirrorError && error.code === "no-usage"
      ? usageError(NEW_REPOSITORY)
      : error;
  }
  const counts = tally(days);
  return { ok: counts.done === days.length, ...counts, days };
}
