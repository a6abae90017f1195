import { createReadStream, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { isbot } from "isbot";
import { errorMessage, RsmirrorError, throwIfAborted } from "../core/errors.js";
import { digestOf } from "../core/hashes.js";
import type { WatchOptions } from "../core/reporter.js";
import { plural, printable, quoted } from "../core/text.js";
import { decodeLeniently, isHttp, typedUrl } from "../core/url.js";
import { type Bytes, decodeText } from "../formats/xml/decode.js";
import { XmlParser } from "../formats/xml/parser.js";
import type { NetworkOptions } from "../http/options.js";

const MAX_BYTES = 5_000_000;
const CACHED_AGENTS = 10_000;
const BROWSER = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0";

export interface RobotList {
  /** The file's name, by which requests refer to it. */
  name: string;
  /** Left out for the isbot package. */
  patterns?: string[];
}

type LoadOptions = NetworkOptions & WatchOptions & { signal?: AbortSignal };

export const ISBOT: RobotList = { name: "isbot" };

export function describeRobots({ name, patterns }: RobotList): string {
  if (!patterns) return "the isbot package";
  return `${name}, ${plural(patterns.length, "pattern")}, digest ${digestOf(patterns.join("\n"), 8)}`;
}

/** Remembers recent answers, as few agents make most requests. */
export function robotTest({ patterns }: RobotList): (agent: string) => boolean {
  const expressions = patterns?.map((pattern) => new RegExp(pattern, "i"));
  const known = new Map<string, boolean>();
  return (agent) => {
    let robot = known.get(agent);
    if (robot !== undefined) return robot;
    robot = expressions ? expressions.some((expression) => expression.test(agent)) : agent === "" || isbot(agent);
    if (known.size >= CACHED_AGENTS) known.clear();
    // A copy, as a slice would keep all of its text alive.
    known.set(Buffer.from(agent).toString(), robot);
    return robot;
  };
}

function fromXml(text: string): string[] {
  const patterns: string[] = [];
  const parser = new XmlParser({
    open({ name, depth }) {
      if (depth === 0 && name !== "exclusions") throw new Error(`its root is ${quoted(name)}, not "exclusions"`);
      return name === "regEx";
    },
    close: (_, pattern) => void patterns.push(pattern),
    repaired() {},
  });
  parser.write(text);
  parser.end();
  return patterns;
}

/** Blanks out comments and final commas, which people add by hand. Positions stay as they are, for error messages. */
function asStrictJson(text: string): string {
  const blank = (found: string): string => (found.startsWith('"') ? found : found.replace(/./g, " "));
  return text
    .replace(/"(?:[^"\\\n]|\\.)*"?|(?:\/\/|#).*|\/\*[\s\S]*?(?:\*\/|$)/g, blank)
    .replace(/"(?:[^"\\\n]|\\.)*"?|,(?=\s*[\]}])/g, blank);
}

function fromText(text: string): string[] {
  const lines = text.split(/\r\n?|\n/).map((line) => line.trim());
  const json = lines.findIndex((line) => /^\[\s*(\{|$)/.test(line));
  if (json >= 0) throw new Error(`JSON begins in line ${json + 1}, and the text before it is not a comment`);
  return lines.filter((line) => !/^(#|\/\/\s)/.test(line));
}

function fromJson(text: string): string[] {
  let entries: unknown;
  try {
    entries = JSON.parse(text);
  } catch (error) {
    throw new Error(`it is not valid JSON: ${printable(errorMessage(error))}`);
  }
  if (!Array.isArray(entries)) throw new Error("it is JSON, but no array");
  return entries.map((entry, index) => {
    const pattern: unknown = typeof entry === "string" ? entry : entry?.pattern;
    if (typeof pattern !== "string") throw new Error(`entry ${index + 1} has no "pattern"`);
    return pattern;
  });
}

async function readPatterns(bytes: Bytes, { onProgress }: LoadOptions): Promise<string[]> {
  const onGuess = (message: string): void =>
    onProgress?.({ type: "notice", level: "warning", message: `[guessed-encoding] The robot list: ${message}` });
  let text = "";
  for await (const part of decodeText(bytes, { maxBytes: MAX_BYTES, onGuess })) text += part;
  const json = asStrictJson(text);
  // A text list may begin with a bracket too, as in `[^a]fish`.
  const isJson = /^\s*(\{|\[\s*([{"\]]|$))/.test(json);
  const found = text.trim().startsWith("<") ? fromXml(text.trim()) : isJson ? fromJson(json) : fromText(text);
  const patterns = found.map((pattern) => pattern.trim()).filter(Boolean);
  if (patterns.length === 0) throw new Error("it has no patterns");
  const greedy = patterns.find((pattern) => new RegExp(pattern, "i").test(BROWSER));
  if (greedy) throw new Error(`the pattern ${quoted(greedy)} matches an ordinary browser`);
  return patterns;
}

async function download(url: string, options: LoadOptions): Promise<string[]> {
  const [{ HttpClient }, { Download }] = await Promise.all([
    import("../http/client.js"),
    import("../http/download.js"),
  ]);
  // The token and the headers are the repository's, and stay behind.
  const { timeout, retries, allowHosts, signal, onProgress, verbose } = options;
  const client = new HttpClient(url, { timeout, retries, allowHosts, onProgress, verbose }, signal);
  const directory = mkdtempSync(join(tmpdir(), "rsmirror-"));
  try {
    const saved = await Download.get(client, typedUrl(url), join(directory, "robots"), { maxBytes: MAX_BYTES });
    return await readPatterns(saved.bytes(), options);
  } finally {
    rmSync(directory, { recursive: true, force: true });
    await client.close();
  }
}

/** Reads the COUNTER list as JSON or text, or the Knowledge Exchange XML. */
export async function loadRobots(place: string, options: LoadOptions): Promise<RobotList> {
  if (place === ISBOT.name) return ISBOT;
  const url = isHttp(place) ? typedUrl(place) : undefined;
  try {
    if (!url) return { name: basename(place), patterns: await readPatterns(createReadStream(place), options) };
    const { pathname, host } = new URL(url);
    return {
      name: decodeLeniently(basename(pathname)) || host,
      patterns: await download(place, options),
    };
  } catch (error) {
    throwIfAborted(options.signal);
    const advice = "Give the COUNTER list as JSON or text, or the Knowledge Exchange XML.";
    const message = `Cannot read the robot list ${url ?? place}: ${errorMessage(error)}. ${advice}`;
    throw new RsmirrorError("robots-unreadable", message, { cause: error });
  }
}
