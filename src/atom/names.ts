// What the files of an entry are called. A name is an http URL, so that the layout confines it like any other.
import { digestOf } from "../core/hashes.js";
import type { FeedFile } from "../core/vocabulary.js";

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
]);

export function essenceOf(type = ""): string {
  return type.replace(/;.*/s, "").trim().toLowerCase();
}

function extensionOf({ version, url = "" }: FeedFile): string {
  const type = essenceOf(version.type);
  const known = EXTENSIONS.get(type) ?? /^\w+\/(?:x-)?([a-z0-9]{1,8})(?:\+\w+)?$/.exec(type)?.[1];
  return `.${known ?? /\.(\w{1,8})$/.exec(URL.parse(url)?.pathname ?? "")?.[1] ?? "bin"}`;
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
function enclosureName(id: string, file: FeedFile, content: string | undefined): string | undefined {
  const stem = stemOf(id);
  const { origin, pathname } = new URL(stem);
  if (file.isFormatOf !== undefined) {
    const reference = file.isFormatOf.replace("#", "/");
    const own = reference.startsWith(`${id}/`) ? `./${reference.slice(id.length + 1)}` : reference;
    const target = URL.parse(file.isFormatOf.startsWith("#") ? `.${own}` : own, `${stem}/`);
    if (target) return `${origin}/${target.pathname.replace(/^\//, "")}${extensionOf(file)}`;
  }
  const href = new URL(file.url ?? stem);
  if (href.pathname.startsWith(pathname)) return origin + href.pathname;
  const directory = URL.parse(".", content)?.pathname ?? "/";
  if (directory === "/" || !href.pathname.startsWith(directory)) return undefined;
  return `${stem}/${href.pathname.slice(directory.length)}`;
}

/** Gives each file a name of its own. Returns the first enclosure that fits no rule, if there is one. */
export function nameFiles(id: string, files: FeedFile[]): FeedFile | undefined {
  const content = files.find((file) => file.role === "content")?.url;
  const taken = new Set<string>();
  for (const file of files) {
    const language = file.hreflang ? `.${file.hreflang.replace(/[^\w-]/g, "_")}` : "";
    const name =
      file.role === "enclosure" ? enclosureName(id, file, content) : stemOf(id) + language + extensionOf(file);
    if (name === undefined) return file;
    file.name = taken.has(name) ? name.replace(/(\.\w+)?$/, `~${digestOf(file.url ?? "", 8)}$1`) : name;
    taken.add(file.name);
  }
  return undefined;
}
