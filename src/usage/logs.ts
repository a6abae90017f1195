// Access logs in the combined format of nginx and Apache.
import { readdirSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import picomatch from "picomatch";
import { errorCode, errorMessage, RsmirrorError } from "../core/errors.js";
import { plural } from "../core/text.js";
import { decodeText } from "../formats/xml/decode.js";

const MAX_LINE = 65_536;
const MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split(" ");
const QUOTED = String.raw`"([^"\\]*(?:\\.[^"\\]*)*)"`;
/** Apache's `vhost_combined` puts a field first, and many sites add some at the end. */
const LINE = new RegExp(
  String.raw`^(?:\S+:\d+ (?=\S+ \S+ \S+ \[))?(\S+) \S+ .+? \[(\d\d)/(\w{3})/(\d{4}):([01]\d|2[0-3]):([0-5]\d):([0-6]\d) ([+-])(\d\d)(\d\d)\] ${QUOTED} (\d{3}) \S+ ${QUOTED} ${QUOTED}`,
);
/** What logrotate and rotatelogs add to a name. */
const ROTATED = /^([.-]\d[\d_.-]*)?(\.gz)?$/;

export interface LogLine {
  address: string;
  time: number;
  request: string;
  status: number;
  referrer: string;
  agent: string;
}

function unescaped(text = ""): string {
  if (!text.includes("\\")) return text;
  return text.replace(
    /(?:\\x[\da-f]{2})+|\\(["\\])/gi,
    (bytes, character) => character ?? Buffer.from(bytes.replace(/\\x/gi, ""), "hex").toString(),
  );
}

function parseLine(line: string): LogLine | undefined {
  const match = line.length > MAX_LINE ? null : LINE.exec(line);
  const month = MONTHS.indexOf(match?.[3]?.toLowerCase() ?? "");
  if (!match || month < 0) return undefined;
  const at = (group: number): number => Number(match[group]);
  // Date.UTC would carry a day that the month lacks into the next, and take a small year for one after 1900.
  if (at(4) < 1970 || new Date(Date.UTC(at(4), month, at(2))).getUTCMonth() !== month) return undefined;
  const offset = (match[8] === "-" ? -1 : 1) * (at(9) * 60 + at(10));
  return {
    address: match[1] as string,
    time: Date.UTC(at(4), month, at(2), at(5), at(6) - offset, at(7)),
    request: unescaped(match[11]),
    status: at(12),
    referrer: match[13] as string,
    agent: unescaped(match[14]),
  };
}

function unreadable(path: string, cause: string): RsmirrorError {
  return new RsmirrorError("log-unreadable", `Cannot read the log ${path}: ${cause}. Check --log and the file.`);
}

function filesFor(pattern: string): string[] {
  const [directory, name] = [dirname(resolve(pattern)), basename(pattern)];
  const matches = picomatch(name);
  const names = readdirSync(directory).filter(
    (other) => matches(other) || (other.startsWith(name) && ROTATED.test(other.slice(name.length))),
  );
  return names.map((other) => join(directory, other));
}

interface OpenLog {
  path: string;
  handle: FileHandle;
  size: number;
  /** Changes with the content, and not with the name. */
  version: string;
}

async function* bytesOf({ handle, size }: OpenLog): AsyncGenerator<Uint8Array> {
  for (let position = 0; position < size; ) {
    const length = Math.min(1 << 18, size - position);
    const { buffer, bytesRead } = await handle.read(Buffer.allocUnsafe(length), 0, length, position);
    if (bytesRead === 0) throw new Error("it was truncated while it was read");
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** In batches, without the blank ones. */
async function* linesOf(log: OpenLog): AsyncGenerator<string[]> {
  let rest = "";
  try {
    for await (const text of decodeText(bytesOf(log), { lenient: true, maxBytes: Number.POSITIVE_INFINITY })) {
      const lines = (rest + text).split(/[\r\n]/);
      rest = (lines.pop() as string).slice(0, MAX_LINE + 1);
      yield lines.map((line) => line.trim()).filter(Boolean);
    }
  } catch (error) {
    throw unreadable(log.path, errorMessage(error));
  }
  if (rest.trim()) yield [rest.trim()];
}

interface Survey {
  earliest: number;
  latest: number;
  unreadable: number;
}

/** The logs as they were at one moment: a rotation after that changes nothing. */
export interface Snapshot {
  /** The time of the oldest line, or infinity. */
  earliest: number;
  /** How many lines are unreadable in the files that have lines of this time, or no readable ones. */
  unreadable(start: number, end: number): number;
  lines(start: number, end: number): AsyncGenerator<LogLine[]>;
}

export class Logs {
  readonly #patterns;
  readonly #warn;
  /** So that a rotated file is read again only for the days that it holds. */
  #surveys = new Map<string, Survey>();

  constructor(patterns: string[], warn: (message: string) => void) {
    this.#patterns = patterns;
    this.#warn = warn;
  }

  /** Throws if there is none. */
  paths(): string[] {
    let paths: Set<string>;
    try {
      paths = new Set(this.#patterns.flatMap(filesFor));
    } catch (error) {
      throw unreadable(this.#patterns.join(", "), errorMessage(error));
    }
    if (paths.size === 0) throw unreadable(this.#patterns.join(", "), "there is no such file");
    // While a file is being compressed, both exist.
    return [...paths].filter((path) => !(path.endsWith(".gz") && paths.has(path.slice(0, -3)))).sort();
  }

  async use(work: (snapshot: Snapshot) => Promise<void>): Promise<void> {
    const handles: FileHandle[] = [];
    try {
      const logs = new Map<string, OpenLog>();
      const paths = this.paths();
      for (const path of paths) {
        const handle = await open(path).catch((error) => {
          throw unreadable(path, errorCode(error) ?? errorMessage(error));
        });
        handles.push(handle);
        const { dev, ino, size, mtimeMs } = await handle.stat();
        logs.set(`${dev} ${ino}`, { path, handle, size, version: `${dev} ${ino} ${size} ${mtimeMs}` });
      }
      if (paths.join() !== this.paths().join()) throw unreadable(this.#patterns.join(", "), "it is being rotated");
      const files: (OpenLog & Survey)[] = [];
      for (const log of logs.values())
        files.push({ ...(this.#surveys.get(log.version) ?? (await this.#survey(log))), ...log });
      this.#surveys = new Map(files.map((file) => [file.version, file]));
      const holding = (start: number, end: number): typeof files =>
        files.filter(({ earliest, latest }) => earliest > latest || (earliest < end && latest >= start));
      await work({
        earliest: Math.min(...files.map(({ earliest }) => earliest)),
        unreadable: (start, end) => holding(start, end).reduce((total, file) => total + file.unreadable, 0),
        async *lines(start, end) {
          for (const file of holding(start, end)) {
            for await (const lines of linesOf(file)) {
              yield lines
                .map(parseLine)
                .filter((line): line is LogLine => !!line && line.time >= start && line.time < end);
            }
          }
        },
      });
    } finally {
      await Promise.all(handles.map((handle) => handle.close()));
    }
  }

  async #survey(log: OpenLog): Promise<Survey> {
    const survey = { earliest: Number.POSITIVE_INFINITY, latest: Number.NEGATIVE_INFINITY, unreadable: 0 };
    for await (const lines of linesOf(log)) {
      for (const text of lines) {
        const time = parseLine(text)?.time;
        if (time === undefined) survey.unreadable++;
        else {
          survey.earliest = Math.min(survey.earliest, time);
          survey.latest = Math.max(survey.latest, time);
        }
      }
    }
    // The lines themselves hold addresses, and are not shown.
    if (survey.unreadable > 0)
      this.#warn(
        `[log-lines-skipped] ${log.path}: skipped ${plural(survey.unreadable, "line")} not in the combined log format`,
      );
    return survey;
  }
}
