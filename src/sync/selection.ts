import { hash } from "node:crypto";
import { decodeLeniently } from "../core/url.js";
import type { Selection } from "../mirror/records.js";

export type Selector = (url: string) => boolean;

/** Which of `count` shares a URL belongs to, from 1. Mirrors depend on this never changing. */
export function shareOf(url: string, count: number): number {
  return (Number.parseInt(hash("sha256", url).slice(0, 12), 16) % count) + 1;
}

/** The spellings that a glob may match: the URL, its host and path, and its path with and without the first slash. */
function spellingsOf(url: string): string[] {
  const host = url.indexOf("//") + 2;
  const path = url.indexOf("/", host);
  const forms = new Set([url, url.replace(/\?.*/, "")].flatMap((form) => [form, decodeLeniently(form)]));
  return [...forms].flatMap((form) => [form, form.slice(host), form.slice(path), form.slice(path + 1)]);
}

async function matcher(globs: readonly string[]): Promise<Selector | undefined> {
  if (globs.length === 0) return undefined;
  const { default: picomatch } = await import("picomatch");
  // As in .gitignore: without a slash it is a name at any depth, and with one at its end, a directory.
  const patterns = globs.map((glob) => (glob.endsWith("/") ? `${glob}**` : glob.includes("/") ? glob : `**/${glob}`));
  const matches = picomatch(patterns, { dot: true, nonegate: true });
  return (url) => spellingsOf(url).some((spelling) => matches(spelling));
}

export async function selectorOf({ include, exclude, shard }: Selection): Promise<Selector> {
  const [included, excluded] = [await matcher(include), await matcher(exclude)];
  return (url) =>
    (!shard || shareOf(url, shard.count) === shard.index) && (included?.(url) ?? true) && !(excluded?.(url) ?? false);
}
