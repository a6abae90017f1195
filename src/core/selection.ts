import { hash } from "node:crypto";
import { decodeLeniently, isHttp } from "./url.js";

/** Which part of a Source is mirrored. This is stored format. */
export interface Selection {
  /** Empty for all. */
  sets: string[];
  /** The metadata formats, for a protocol that offers each item in several. */
  metadataPrefixes?: string[];
  /** The relations of the links that lead from landing pages to files. */
  follow?: string[];
  include: string[];
  exclude: string[];
  /** `index` counts from 1. */
  shard?: { index: number; count: number };
}

export type Selector = (url: string) => boolean;
export type LinkSelector = (link: { url: string; page: string; version: { type?: string } }) => boolean;

/** Which of `count` shares a URL belongs to, from 1. Mirrors depend on this never changing. */
export function shareOf(url: string, count: number): number {
  return (Number.parseInt(hash("sha256", url).slice(0, 12), 16) % count) + 1;
}

/** A path as it is written and decoded, with and without its query, in which a slash need not part two names. */
function spellingsOf(path: string): string[] {
  if (!/[?%]/.test(path)) return [path];
  const forms = [path, path.replace(/\?.*/, ""), path.replace(/\?.*/, (query) => query.replaceAll("/", "%2F"))];
  return forms.flatMap((form) => [form, decodeLeniently(form.replace(/%2F/gi, "%252F"))]);
}

/** As in .gitignore: a name is looked for at any depth, a path from the root, and a directory takes all below it. */
function patternsOf(glob: string): string[] {
  // File names have these, and picomatch would read them as a regular expression.
  const plain = glob.replace(/\\.|[()|]/g, (text) => (text.length > 1 ? text : `\\${text}`));
  const pattern = /\/./.test(plain) ? plain.replace(/^\//, "") : `**/${plain}`;
  if (pattern.endsWith("/")) return [`${pattern}**`];
  return pattern.endsWith("/*") ? [pattern] : [pattern, `${pattern}/**`];
}

async function matcher(globs: readonly string[]): Promise<Selector | undefined> {
  if (globs.length === 0) return undefined;
  const { default: picomatch } = await import("picomatch");
  const tests = globs.map((glob) => {
    const matches = picomatch(patternsOf(glob), { dot: true, nonegate: true, strictSlashes: true });
    if (isHttp(glob)) return (origin: string, path: string) => matches(`${origin}/${path}`);
    if (/^\/?\**$/.test(glob) && glob !== "/*") return () => true;
    // A wildcard must not match the host by chance, so the host counts only where the glob spells it out.
    const host = glob.slice(0, Math.max(glob.indexOf("/"), 0));
    return (origin: string, path: string) => matches(host && origin.endsWith(`//${host}`) ? `${host}/${path}` : path);
  });
  return (url) => {
    const slash = url.indexOf("/", url.indexOf("//") + 2);
    const origin = url.slice(0, slash);
    return spellingsOf(url.slice(slash + 1)).some((path) => tests.some((test) => test(origin, path)));
  };
}

export async function selectorOf({ include, exclude, shard, follow }: Selection): Promise<Selector> {
  // Where links are followed, any page may lead to a file that is included.
  const [included, excluded] = [await matcher(follow ? [] : include), await matcher(exclude)];
  return (url) =>
    (!shard || shareOf(url, shard.count) === shard.index) && (included?.(url) ?? true) && !(excluded?.(url) ?? false);
}

export function takesAll({ include, exclude, shard }: Selection): boolean {
  return include.length + exclude.length === 0 && !shard;
}

const MEDIA_TYPE = /^(application|audio|chemical|font|image|message|model|multipart|text|video)\/[^/]+$/i;

/** Chooses among the files that pages link to: by their URLs, their media types, or for `include` their pages. */
export async function linkSelectorOf({ include, exclude }: Selection): Promise<LinkSelector> {
  if (include.length + exclude.length === 0) return () => true;
  const { lookup, mimes } = await import("mrmime");
  const testOf = async (globs: string[]): Promise<(url: string, type: string) => boolean> => {
    const byUrl = await matcher(globs);
    const byType = await matcher(globs.filter((glob) => MEDIA_TYPE.test(glob)).map((glob) => `/${glob.toLowerCase()}`));
    // Many download URLs have no extension, so "*.pdf" stands for its type too.
    const types = globs.flatMap((glob) =>
      /^\*\.\w+$/.test(glob) && Object.hasOwn(mimes, glob.slice(2)) ? lookup(glob) : [],
    );
    return (url, type) => byUrl?.(url) === true || types.includes(type) || byType?.(`file:///${type}`) === true;
  };
  const [included, excluded] = [await testOf(include), await testOf(exclude)];
  return ({ url, page, version }) => {
    const type = (version.type ?? lookup(url.replace(/\?.*/, "")) ?? "").replace(/\s*;.*/s, "").toLowerCase();
    return !excluded(url, type) && (include.length === 0 || included(url, type) || included(page, ""));
  };
}
