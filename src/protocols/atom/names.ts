// What the files of an entry are called. A name is an http URL, so that the layout confines it like any other.
// Names go into the keys of the files, so mirrors depend on these rules never changing.
import { digestOf } from "../../core/hashes.js";
import { isHttp } from "../../core/url.js";
import type { ItemFile } from "../../core/vocabulary.js";

const EXTENSIONS = new Map([
  ["text/plain", "txt"],
  ["text/markdown", "md"],
  ["image/jpeg", "jpg"],
  ["application/msword", "doc"],
  ["application/gzip", "gz"],
  ["application/octet-stream", "bin"],
  ["application/vnd.oasis.opendocument.text", "odt"],
  ["application/vnd.openxmlformats-officedocument.wordprocessingml.document", "docx"],
  ["text/turtle", "ttl"],
  ["application/ld+json", "jsonld"],
  ["application/n-triples", "nt"],
  ["audio/mpeg", "mp3"],
]);

export function essenceOf(type = ""): string {
  return type.replace(/;.*/s, "").trim().toLowerCase();
}

function endingOf(path: string): string | undefined {
  return /\.([a-z]\w{0,7})$/i.exec(path)?.[1];
}

/** By the media type, or else by the URL. A stem that ends as either would have it gets no second extension. */
function withExtension(stem: string, { role, version, url = "" }: ItemFile): string {
  const type = essenceOf(version.type);
  const byType = EXTENSIONS.get(type) ?? /^\w+\/(?:x-)?([a-z0-9]{1,8})(?:\+\w+)?$/.exec(type)?.[1];
  const byUrl = endingOf(URL.parse(url)?.pathname ?? "");
  const present = endingOf(stem);
  if (present !== undefined && (present === byType || present === byUrl)) return stem;
  // A bare link is to the entry's web page.
  return `${stem}.${byType ?? byUrl ?? (role === "alternate" && type === "" ? "html" : "bin")}`;
}

/** The name of an entry, without an extension. An id that is no http URL goes under its scheme. */
function stemOf(id: string): string {
  const url = URL.parse(id);
  if (url && /^https?:$/.test(url.protocol)) {
    const path = url.pathname.endsWith("/") ? `${url.pathname}index` : url.pathname;
    return url.origin + path + encodeURIComponent(url.search + url.hash);
  }
  const [, scheme = "id", rest = id] = /^([a-z]{1,20}):(.+)$/is.exec(id) ?? [];
  const names = rest.split("/").map((name) => (/^\.{0,2}$/.test(name) ? `_${name}` : name));
  const escaped = names.map((name) => encodeURIComponent(Buffer.from(name).toString()));
  return `http://${scheme.toLowerCase()}/${escaped.join("/")}`;
}

/** By the three rules of the profile, in order. */
function enclosureName(id: string, file: ItemFile, content: string | undefined): string | undefined {
  const stem = stemOf(id);
  const { origin } = new URL(stem);
  if (file.isFormatOf !== undefined) {
    const reference = file.isFormatOf.replace("#", "/");
    const own = reference.startsWith(`${id}/`) ? `./${reference.slice(id.length + 1)}` : reference;
    const target = URL.parse(file.isFormatOf.startsWith("#") ? `.${own}` : own, `${stem}/`);
    if (target) return withExtension(`${origin}/${target.pathname.replace(/^\//, "")}`, file);
  }
  const href = new URL(file.url ?? stem);
  const own = URL.parse(id);
  if (own && isHttp(own.href) && href.pathname.startsWith(own.pathname)) return origin + href.pathname;
  const directory = URL.parse(".", content)?.pathname ?? "/";
  if (directory === "/" || !href.pathname.startsWith(directory)) return undefined;
  return `${stem}/${href.pathname.slice(directory.length)}`;
}

/** Gives each file a name of its own, and a fault to an enclosure that fits no rule. */
export function nameFiles(id: string, files: ItemFile[]): void {
  const content = files.find((file) => file.role === "content")?.url;
  const taken = new Set<string>();
  for (const file of files.filter(({ fault }) => !fault)) {
    const language = file.hreflang ? `.${file.hreflang.replace(/[^\w-]/g, "_")}` : "";
    const name =
      file.role === "enclosure" ? enclosureName(id, file, content) : withExtension(stemOf(id) + language, file);
    if (name === undefined) {
      const message = `its enclosure ${file.url} has no dct:isFormatOf, and lies under neither its id nor its content`;
      file.fault = { code: "unnamed-enclosure", message };
      continue;
    }
    // Without the host, so that the name outlasts a move.
    const place = file.url?.replace(/^\w+:\/\/[^/]*/, "") ?? "";
    file.name = name;
    for (let digits = 8; taken.has(file.name) && digits <= 64; digits += 8) {
      file.name = name.replace(/(\.\w+)?$/, `~${digestOf(place, digits)}$1`);
    }
    taken.add(file.name);
  }
}
