// An OAI-PMH provider for tests. Like most real ones, it pages by position.
import { gzipSync } from "node:zlib";
import { sync } from "../../dist/index.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";

export const OAI = "http://www.openarchives.org/OAI/2.0/";
export const [HOUR, DAY] = [3_600_000, 86_400_000];
const XSI = "http://www.w3.org/2001/XMLSchema-instance";

const iso = (time) => new Date(time).toISOString().replace(/\.\d+/, "");
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
const error = (code) => `<error code="${code}">No.</error>`;

export const dc = (title, more = "") =>
  `<oai_dc:dc xmlns:oai_dc="${OAI}oai_dc/" xmlns:dc="http://purl.org/dc/elements/1.1/" xsi:schemaLocation="${OAI}oai_dc/ ${OAI}oai_dc.xsd">` +
  `<dc:title>${title}</dc:title>${more}</oai_dc:dc>`;

export const envelope = (body, time = 0, namespaces = "") =>
  `<?xml version="1.0" encoding="UTF-8"?>\n<OAI-PMH xmlns="${OAI}" xmlns:xsi="${XSI}"${namespaces}>\n` +
  `<responseDate>${iso(time)}</responseDate>\n<request>x</request>\n${body}\n</OAI-PMH>`;

export class Provider extends Server {
  /** By identifier: `{title, time, sets, deleted, more, poison}`. A `poison` record makes its page answer 500. */
  records = new Map();
  now = Date.UTC(2024, 2, 1, 12);
  /** How far `responseDate` is ahead of the clock of the datestamps. */
  skew = 0;
  granularity = "seconds";
  deletedRecord = "persistent";
  pageSize = 10;
  /** `date`, `newest` or `id`. */
  order = "date";
  withSize = true;
  formats = ["oai_dc", "other"];
  sets = ["a", "b", "b:sub"];
  /** Tokens of another epoch have expired. */
  epoch = 0;
  /** Given the arguments of each request. It may answer in the provider's place. */
  before = () => undefined;
  /** How many records have been sent with their metadata. */
  sent = 0;

  /** With `count` records, a day apart, the last of them some days ago. */
  static async of(count, settings = {}) {
    const provider = Object.assign(await Provider.start(), settings);
    for (let n = 0; n < count; n++) provider.put(n, `title ${n}`, { time: provider.now - (count - n + 3) * DAY });
    return provider;
  }

  get base() {
    return `${this.url}/oai`;
  }

  put(n, title, more) {
    const id = typeof n === "number" ? `oai:test:${n}` : n;
    this.records.set(id, { id, title, time: this.now, sets: this.records.get(id)?.sets ?? [], ...more });
  }

  remove(n) {
    if (this.deletedRecord === "no") this.records.delete(`oai:test:${n}`);
    else this.put(n, "", { deleted: true });
  }

  /** What a mirror should hold, as `titlesIn` gives it. */
  titles(sets) {
    const wanted = (record) => !record.deleted && (!sets || sets.some((set) => this.#isIn(record, set)));
    return Object.fromEntries([...this.records.values()].filter(wanted).map(({ id, title }) => [id, title]));
  }

  /** The arguments of the requests since the last call. */
  takeQueries() {
    const own = this.takePaths().filter((path) => path.startsWith("/oai?"));
    return own.map((path) => Object.fromEntries(new URLSearchParams(path.slice(5))));
  }

  takeVerbs() {
    return this.takeQueries().map(({ verb }) => verb);
  }

  lookUp(path) {
    if (!/^\/oai(\?|$)/.test(path)) return super.lookUp(path);
    return async (request, response) => {
      const query = Object.fromEntries(new URLSearchParams(path.slice(5)));
      const instead = await this.before(query, response);
      if (instead !== undefined) return instead;
      const body = this.answer(query);
      if (body === undefined) return { status: 500 };
      if (!/gzip/.test(request.headers["accept-encoding"])) return body;
      return { headers: { "content-encoding": "gzip" }, body: gzipSync(body) };
    };
  }

  answer(query) {
    const body = this.#body(query);
    const namespaces = query.verb === "GetRecord" ? ' xmlns:unused="urn:unused"' : "";
    return (
      body &&
      envelope(
        body.startsWith("<error") ? body : `<${query.verb}>${body}</${query.verb}>`,
        this.now + this.skew,
        namespaces,
      )
    );
  }

  #isIn({ sets }, set) {
    return sets.some((own) => own === set || own.startsWith(`${set}:`));
  }

  #stamp(time) {
    return this.granularity === "days" ? iso(time).slice(0, 10) : iso(time);
  }

  #header({ id, time, sets, deleted }) {
    const specs = sets.map((set) => `<setSpec>${set}</setSpec>`).join("");
    return `<header${deleted ? ' status="deleted"' : ""}><identifier>${escaped(id)}</identifier><datestamp>${this.#stamp(time)}</datestamp>${specs}</header>`;
  }

  #record(record) {
    if (!record.deleted) this.sent++;
    return `<record>${this.#header(record)}${record.deleted ? "" : `<metadata>${dc(record.title, record.more)}</metadata>`}</record>\n`;
  }

  #body(query) {
    switch (query.verb) {
      case "Identify":
        return (
          `<repositoryName>Test</repositoryName><baseURL>${this.base}</baseURL><protocolVersion>2.0</protocolVersion>` +
          `<adminEmail>admin@example.org</adminEmail><earliestDatestamp>${this.#stamp(0)}</earliestDatestamp>` +
          `<deletedRecord>${this.deletedRecord}</deletedRecord>` +
          `<granularity>YYYY-MM-DD${this.granularity === "days" ? "" : "Thh:mm:ssZ"}</granularity>`
        );
      case "ListMetadataFormats":
        return this.formats
          .map(
            (name) =>
              `<metadataFormat><metadataPrefix>${name}</metadataPrefix><schema>urn:schema</schema><metadataNamespace>urn:${name}</metadataNamespace></metadataFormat>`,
          )
          .join("");
      case "ListSets":
        return (
          this.sets.map((set) => `<set><setSpec>${set}</setSpec><setName>Set ${set}</setName></set>`).join("") ||
          error("noSetHierarchy")
        );
      case "GetRecord": {
        const record = this.records.get(query.identifier);
        return record?.poison ? undefined : record ? this.#record(record) : error("idDoesNotExist");
      }
      case "ListRecords":
      case "ListIdentifiers":
        return this.#list(query);
      default:
        return error("badVerb");
    }
  }

  #list({ verb, resumptionToken, ...given }) {
    if (resumptionToken && Object.keys(given).length > 0) return error("badArgument");
    const query = resumptionToken ? JSON.parse(resumptionToken.slice(4)) : { ...given, cursor: 0, epoch: this.epoch };
    const { metadataPrefix, set, from, until, cursor, epoch } = query;
    if (epoch !== this.epoch) return error("badResumptionToken");
    if (!this.formats.includes(metadataPrefix)) return error("cannotDisseminateFormat");
    if (this.granularity === "days" && [from, until].some((time) => time?.length > 10)) return error("badArgument");
    const within = ({ time }) =>
      (!from || this.#stamp(time) >= from) && (!until || this.#stamp(time).slice(0, until.length) <= until);
    const sign = { date: 1, newest: -1, id: 0 }[this.order];
    const all = [...this.records.values()]
      .filter((record) => within(record) && (!set || this.#isIn(record, set)))
      .sort((a, b) => sign * (a.time - b.time) || a.id.localeCompare(b.id));
    const page = all.slice(cursor, cursor + this.pageSize);
    if (page.length === 0) return error("noRecordsMatch");
    if (verb === "ListRecords" && page.some(({ poison }) => poison)) return undefined;
    const next = cursor + page.length;
    const token = next < all.length ? escaped(`+&%/${JSON.stringify({ ...query, cursor: next })}`) : "";
    const size = this.withSize ? ` completeListSize="${all.length}"` : "";
    const entries = page.map((record) => (verb === "ListRecords" ? this.#record(record) : this.#header(record)));
    return entries.join("") + (token || cursor > 0 ? `<resumptionToken${size}>${token}</resumptionToken>` : "");
  }
}

export const cursorOf = ({ resumptionToken }) => (resumptionToken ? JSON.parse(resumptionToken.slice(4)).cursor : 0);

/** The title of each record in a mirror, by its identifier. */
export function titlesIn(dir) {
  const records = Object.values(readTree(dir)).filter((text) => text.includes("<header>"));
  return Object.fromEntries(
    records.map((text) => [/<identifier>(.*?)</.exec(text)[1], /<dc:title>(.*?)</s.exec(text)?.[1]]),
  );
}

/** A mirror that has not been synced yet. `run` syncs it, and forgets the requests before. */
export function mirrorFor(provider, options = {}) {
  const dir = tempDir();
  const run = (more) => {
    provider.takeRequests();
    provider.sent = 0;
    return sync({ dir, url: provider.base, retries: 0, ...options, ...more });
  };
  return { provider, dir, run, held: () => titlesIn(dir) };
}

export async function harvested(count, settings, options) {
  const mirror = mirrorFor(await Provider.of(count, settings), options);
  return { ...mirror, first: await mirror.run() };
}
