// From a URL to its preferred path. Two URLs may prefer the same path; state/placement.ts resolves such collisions.
import { isUtf8 } from "node:buffer";
import { posix } from "node:path";
import { usageError } from "../../core/errors.js";
import { digestOf } from "../../core/hashes.js";
import { secureUrl, typedUrl } from "../../core/url.js";

export const CONTROL_DIRECTORY = ".rsmirror";

const MAX_NAME_BYTES = 255;
/** Leaves room for the mirror's own path and the trash under Linux's 4,096. Placement deals with lower limits. */
const MAX_PATH_BYTES = 2048;
const LONG_PATHS = "~long";
const PLAIN = /^[\w~-][\w.~-]{0,254}$/;
const UNSAFE = /[/\\\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

function decodeRun(escapes: string): string {
  const bytes = Buffer.from(escapes.replaceAll("%", ""), "hex");
  if (isUtf8(bytes)) return bytes.toString();
  return escapes.replace(/%[0-7]./g, (ascii) => decodeURIComponent(ascii));
}

function cut(text: string, maxBytes: number): string {
  const bytes = Buffer.from(text);
  let end = Math.min(bytes.length, maxBytes);
  while ((bytes[end] ?? 0) >> 6 === 2) end--;
  return bytes.toString("utf8", 0, end);
}

/** `name~tag.ext`, within the length that a name may have. */
export function tagged(name: string, tag: string, maxBytes = MAX_NAME_BYTES): string {
  const extension = /(?<=.)(?:\.tar)?\.\w{1,10}$/.exec(name)?.[0] ?? "";
  const ending = `~${tag}${extension}`;
  return cut(name.slice(0, name.length - extension.length), Math.max(0, maxBytes - ending.length)) + ending;
}

/** `LEADING/DIRECTORIES/~long/NAME~DIGEST` in at most `maxBytes`. The digest is of `identity`, which makes it unique. */
export function shortened(path: string, identity: string, maxBytes: number): string {
  const slash = path.lastIndexOf("/") + 1;
  const nameBytes = Math.min(MAX_NAME_BYTES, Math.floor(maxBytes / 2));
  const ending = `${LONG_PATHS}/${tagged(path.slice(slash), digestOf(identity, 16), nameBytes)}`;
  const leading = cut(path.slice(0, slash), Math.max(0, maxBytes - Buffer.byteLength(ending)));
  return leading.slice(0, leading.lastIndexOf("/") + 1) + ending;
}

function nameOf(segment: string): string {
  if (PLAIN.test(segment)) return segment;
  const name = segment.replace(/(?:%[0-9a-f]{2})+/gi, decodeRun).replace(UNSAFE, encodeURIComponent);
  if (name === "") return "_";
  // `.rsmirror` is escaped at every depth, as another mirror may lie inside this one.
  if (/^\.\.?$/.test(name) || folded(name) === CONTROL_DIRECTORY) return `%2E${name.slice(1)}`;
  return Buffer.byteLength(name) > MAX_NAME_BYTES ? tagged(name, digestOf(segment, 16)) : name;
}

/** Equal for paths that a file system which ignores case or Unicode form would take for the same. */
export function folded(path: string): string {
  return /^[ -~]*$/.test(path) ? path.toLowerCase() : path.toUpperCase().toLowerCase().normalize("NFC");
}

/** Checks and normalises the pairs of `--map`. */
export function checkedMap(map: Record<string, string>): Record<string, string> {
  const pairs = Object.entries(map).map(([prefix, given]): [string, string] => {
    const path = posix.normalize(given).replace(/(?<=.)\/$/, "");
    const escapes = (name: string): boolean => name === "" || name === ".." || folded(name) === CONTROL_DIRECTORY;
    if (path.split("/").some(escapes) || path.includes("\0")) {
      throw usageError(`Cannot map to "${given}". Give a relative path inside the mirror, or "." for its top.`);
    }
    return [typedUrl(prefix), path];
  });
  return Object.fromEntries(pairs.sort(([a], [b]) => b.length - a.length || (a < b ? -1 : 1)));
}

function rememberingLast(convert: (text: string) => string): (text: string) => string {
  let last: { text: string; converted: string } | undefined;
  return (text) => {
    if (text !== last?.text) last = { text, converted: convert(text) };
    return last.converted;
  };
}

export class Layout {
  #map: (readonly [prefix: string, path: string])[] = [];
  // URLs come host by host, and directory by directory.
  readonly #hostDirectory = rememberingLast((host) => `${nameOf(host.replace(/[[\]]/g, "").replaceAll(":", "_"))}/`);
  readonly #directories = rememberingLast((path) =>
    path
      .split("/")
      .slice(0, -1)
      .map((segment) => `${nameOf(segment)}/`)
      .join(""),
  );

  /** `map` has been through `checkedMap`. The longest prefix counts. */
  constructor(map: Record<string, string>) {
    this.remap(map);
  }

  /** For a Source that has moved since the run began. */
  remap(map: Record<string, string>): void {
    const pairs = Object.entries(map).sort(([a], [b]) => b.length - a.length);
    // A Source that goes over to https keeps its place.
    this.#map = [...pairs, ...pairs.map(([prefix, path]) => [secureUrl(prefix), path] as const)];
  }

  pathOf(url: string): string {
    const [top, rest] = this.#split(url);
    const query = rest.indexOf("?");
    const end = query < 0 ? rest.length : query;
    const start = rest.lastIndexOf("/", end) + 1;
    const last = rest.slice(start, end) || (query < 0 ? "index.html" : "index");
    const name = nameOf(query < 0 ? last : `${last}@${rest.slice(query + 1)}`);
    const path = top + this.#directories(rest.slice(0, start)) + name;
    if (path.length * 3 <= MAX_PATH_BYTES || Buffer.byteLength(path) <= MAX_PATH_BYTES) return path;
    return `${top}${LONG_PATHS}/${tagged(name, digestOf(url, 16))}`;
  }

  /** The directory that a URL goes under, empty or with its slash, and what is left of the URL. */
  #split(url: string): [top: string, rest: string] {
    for (const [prefix, path] of this.#map) {
      if (!url.startsWith(prefix)) continue;
      const rest = url.slice(prefix.length);
      if (prefix.endsWith("/") || /^[/?]|^$/.test(rest))
        return [path === "." ? "" : `${path}/`, rest.replace(/^\//, "")];
    }
    const start = url.indexOf("//") + 2;
    const slash = url.indexOf("/", start);
    return [this.#hostDirectory(url.slice(start, slash)), url.slice(slash + 1)];
  }
}
