// Which links are patches that can be applied.
import { type Link, PATCH_RELATION, type Version } from "../../core/vocabulary.js";

/** The most patches that are applied one after another. */
export const MAX_CHAIN = 32;

const FORMATS = new Map([
  ["application/json-patch", "json"],
  ["application/json-patch+json", "json"],
  ["application/patch-ops-error+xml", "xml"],
  ["application/xml-patch+xml", "xml"],
]);

export function formatOf(link: Link): string | undefined {
  return link.rel === PATCH_RELATION ? FORMATS.get(link.type?.toLowerCase().replace(/\s*;.*/, "") ?? "") : undefined;
}

export function patchOf(version: Version): Link | undefined {
  return version.links?.find((link) => formatOf(link) !== undefined);
}
