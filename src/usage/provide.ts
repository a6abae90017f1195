// The repository's side of the SURE profile: a day's events, straight from the web server's logs.
import type { ServerResponse } from "node:http";
import { checkNumber, errorMessage, usageError } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import { plural, quoted } from "../core/text.js";
import { DAY, formatDatetime } from "../core/time.js";
import {
  clientOf,
  type Handler,
  listen,
  parseListenAddress,
  RateLimiter,
  Refusal,
  readBody,
  sendBody,
  sendText,
} from "../http/listen.js";
import { defaultSaltFile, disguise, loadSalt } from "./addresses.js";
import { addDays, isDay, startOf } from "./calendar.js";
import { CONTEXT_OBJECTS, contextObject } from "./events.js";
import { Logs, type Snapshot } from "./logs.js";
import { ISBOT, loadRobots, robotTest } from "./robots.js";
import { referringSite, Site } from "./site.js";
import {
  exceptionXml,
  faultXml,
  Message,
  REPORT_NAME,
  RESPONSE_END,
  type ReportRequest,
  responseStart,
  type SushiException,
  XML_TYPE,
} from "./sushi.js";
import type { ProvideUsageOptions, UsageServer } from "./types.js";

const MAX_REQUEST_BYTES = 65_536;
const REPORTS_AT_ONCE = 4;
const DEFAULT_DELAY = 300_000;
const HEADERS = { "content-type": XML_TYPE, "cache-control": "no-store" };
const MESSAGES = {
  1: "The range of dates that was provided is not valid. Only daily reports are available.",
  2: "The file describing the internet robots is not accessible",
  3: 'The report is not yet available. The estimated time of completion is provided under "Data"',
  1000: "Service Not Available",
  1010: "Service Busy",
  1030: "Insufficient Information to Process Request",
  2000: "Requestor Not Authorized to Access Service",
  3000: "Report Not Supported",
  3032: "Usage No Longer Available for Requested Dates",
};

/** SURE's own exceptions have no severity. */
function exception(number: keyof typeof MESSAGES, data?: string): SushiException {
  return { number, severity: number <= 3 ? undefined : "Error", message: MESSAGES[number], data };
}

type RobotTest = (agent: string) => boolean;

class Provider {
  readonly #options;
  readonly #site;
  readonly #logs;
  readonly #robots;
  readonly #salt;
  #running = 0;

  constructor(options: ProvideUsageOptions, robots: Map<string, RobotTest>) {
    const { saltFile = defaultSaltFile() } = options;
    this.#options = options;
    this.#robots = robots;
    this.#site = new Site(options);
    this.#logs = new Logs(options.logs, (message) => this.tell("warning", message));
    const found = this.#logs.paths();
    this.#salt = loadSalt(saltFile, () =>
      this.tell("info", `Made a new salt in ${saltFile}. Keep it, and keep it secret.`),
    );
    this.tell("info", `Reading ${plural(found.length, "log file")} of the site ${this.#site.url}`);
    if (!options.downloads?.length && !options.records?.length) {
      this.tell(
        "warning",
        "[every-path-counts] Every path counts as a download. Narrow that with --download and --record.",
      );
    }
  }

  tell(level: "info" | "warning", message: string): void {
    this.#options.onProgress?.({ type: "notice", level, message });
  }

  async answer(request: ReportRequest, response: ServerResponse): Promise<void> {
    const refuse = (refusal: SushiException): void => {
      this.tell(
        "info",
        `${quoted(request.requestor.id)} asked for ${quoted(request.begin)}: exception ${refusal.number}, ${refusal.message}`,
      );
      sendText(response, 200, responseStart(request) + exceptionXml(refusal) + RESPONSE_END, HEADERS);
    };
    const refusal = this.#refusal(request);
    if (refusal) return refuse(refusal);
    this.#running++;
    try {
      await this.#logs.use(async (logs) => {
        if (!Number.isFinite(logs.earliest)) return refuse(exception(1000, "The logs have no readable line"));
        // An empty report would say that nobody came.
        if (logs.earliest >= startOf(request.end)) return refuse(exception(3032));
        await sendBody(response.writeHead(200, HEADERS), this.#report(request, logs));
      });
    } catch (error) {
      if (response.headersSent) throw error;
      this.tell("warning", `[log-unreadable] ${errorMessage(error)}`);
      refuse(exception(1000, "The logs cannot be read"));
    } finally {
      this.#running--;
    }
  }

  #refusal({ requestor, name, release, begin, end }: ReportRequest): SushiException | undefined {
    const { requestors = [], delay = DEFAULT_DELAY } = this.#options;
    if (requestor.id === "") return exception(1030, "The requestor has no ID");
    if (requestors.length > 0 && !requestors.includes(requestor.id)) return exception(2000);
    if (name.toLowerCase() !== REPORT_NAME.toLowerCase()) return exception(3000, `Ask for ${REPORT_NAME}`);
    if (!isDay(begin) || end !== addDays(begin, 1)) return exception(1);
    if (!this.#robots.has(release)) return exception(2, `Available: ${[...this.#robots.keys()].join(", ")}`);
    const ready = startOf(end) + delay;
    if (Date.now() < ready) return exception(3, formatDatetime(ready));
    return this.#running >= REPORTS_AT_ONCE ? exception(1010) : undefined;
  }

  async *#report(request: ReportRequest, logs: Snapshot): AsyncGenerator<string> {
    const isRobot = this.#robots.get(request.release) as RobotTest;
    const start = startOf(request.begin);
    const resolver = this.#site.url;
    const stem = digestOf(`${resolver} ${request.begin}`, 20);
    let events = 0;
    let robots = 0;
    yield `${responseStart(request)}<Report>${CONTEXT_OBJECTS}`;
    for await (const lines of logs.lines(start, start + DAY)) {
      let text = "";
      for (const line of lines) {
        const use = this.#site.use(line);
        if (!use) continue;
        const { time, agent, address, referrer } = line;
        if (isRobot(agent)) robots++;
        else {
          const id = stem + (++events).toString(16).padStart(12, "0");
          text += contextObject({
            ...use,
            ...disguise(address, this.#salt),
            id,
            time,
            agent,
            resolver,
            referrer: referringSite(referrer),
          });
        }
      }
      yield text;
    }
    yield "</context-objects></Report>\n";
    const unreadable = logs.unreadable(start, start + DAY);
    const skipped = plural(unreadable, "unreadable log line");
    if (unreadable > 0) yield exceptionXml({ number: 0, severity: "Info", message: `Skipped ${skipped}` });
    if (logs.earliest > start) {
      const data = `The logs begin at ${formatDatetime(logs.earliest)}`;
      yield exceptionXml({ number: 3040, severity: "Warning", message: "Partial Data Returned", data });
    }
    yield RESPONSE_END;
    const counts = `${plural(events, "event")} sent, ${plural(robots, "robot request")} dropped, ${skipped}`;
    this.tell("info", `${quoted(request.requestor.id)} asked for ${request.begin}: ${counts}`);
  }
}

export async function provide(options: ProvideUsageOptions): Promise<UsageServer> {
  const { signal } = options;
  const address = parseListenAddress(options.listen ?? "8082");
  if (!options.logs?.length) throw usageError("Give the web server's access log with --log.");
  checkNumber("delay", options.delay, 0);
  const robots = new Map<string, RobotTest>();
  for (const place of options.robots?.length ? options.robots : [ISBOT.name]) {
    const list = await loadRobots(place, { signal, onProgress: options.onProgress });
    robots.set(`urn:${list.name}`, robotTest(list));
  }
  const provider = new Provider(options, robots);
  const limiter = new RateLimiter({ perSecond: 10, burst: 1000 });
  const handler: Handler = async (request, response) => {
    if (request.method !== "POST")
      throw new Refusal(405, "This is a SUSHI service. POST a ReportRequest.", { allow: "POST" });
    limiter.admit(clientOf(request));
    const body = await readBody(request, MAX_REQUEST_BYTES);
    const message = new Message();
    try {
      await message.read([body], { maxBytes: MAX_REQUEST_BYTES });
      if (message.kind !== "ReportRequest") throw new Error("it is not a ReportRequest");
    } catch (error) {
      return sendText(response, 500, faultXml(`Cannot read the request: ${errorMessage(error)}`), HEADERS);
    }
    // An xsd:date may have a zone, and some clients send the midnight that is meant.
    const day = (date: string): string => date.replace(/(?<=^.{10})(T00:00:00(\.0+)?)?(Z|[+-]\d\d:\d\d)?$/, "");
    const asked = message.request;
    await provider.answer({ ...asked, begin: day(asked.begin), end: day(asked.end) }, response);
  };
  return listen(address, handler, {
    signal,
    onError: (error) => provider.tell("warning", `[request-failed] ${errorMessage(error)}`),
  });
}
