// A new version from the one we hold and the patches that lead to it.
import { readFileSync, rmSync } from "node:fs";
import { errorMessage, RsmirrorError } from "../../core/errors.js";
import { type HashAlgorithm, hasHashes, type Measured, Meter, sameHashes } from "../../core/hashes.js";
import type { Link, Version } from "../../core/vocabulary.js";
import { formatOf, MAX_CHAIN, patchOf } from "../../formats/patch/links.js";
import type { Mirror } from "../../mirror/mirror.js";
import type { Resource } from "../../mirror/state/records.js";
import { Tree } from "../../mirror/tree/files.js";
import { matchingVersion } from "../plan/compare.js";
import { type Received, receive, type Wanted, wantedOf } from "./receive.js";

/** Patching happens in memory, so larger documents are fetched whole. */
export const MAX_PATCHED_BYTES = 4_000_000;

/** The patches from what we hold to `version`, oldest first, if there is a whole chain whose result can be verified. */
export function chainTo(version: Version, held: Resource | undefined): Link[] | undefined {
  if (!held || !hasHashes(version.hashes) || !patchOf(version)) return undefined;
  const steps = [...(version.earlier ?? []), version];
  const chain = steps.slice(steps.findLastIndex((step) => sameHashes(step.hashes, held.hashes)) + 1).map(patchOf);
  if (chain.length === 0 || chain.length > MAX_CHAIN) return undefined;
  if (!chain.every((link) => link !== undefined) || new Set(chain.map(formatOf)).size > 1) return undefined;
  const patchBytes = chain.reduce((sum, link) => sum + (link.length ?? 0), 0);
  return Math.max(patchBytes, held.length, version.length ?? 0) <= MAX_PATCHED_BYTES ? chain : undefined;
}

function measure(bytes: Buffer, algorithms: HashAlgorithm[]): Measured {
  const meter = new Meter(algorithms);
  meter.update(bytes);
  return meter.finish();
}

function failed(cause: string): RsmirrorError {
  return new RsmirrorError("patch-failed", cause);
}

function verifiedText(root: string, held: Resource, algorithms: HashAlgorithm[]): string {
  const bytes = new Tree(root).file(held.path)?.size === held.length ? readFileSync(`${root}/${held.path}`) : undefined;
  if (!bytes || !sameHashes(held.hashes, measure(bytes, algorithms).hashes))
    throw new Error("the version that we hold is damaged");
  return bytes.toString();
}

/** `get` fetches one patch. Throws unless the result is byte for byte the wanted version. */
export async function patched(
  mirror: Mirror,
  wanted: Wanted,
  held: Resource,
  chain: Link[],
  get: (link: Link, wanted: Wanted) => Promise<Received | undefined>,
): Promise<Received> {
  const temps: string[] = [];
  try {
    let room = MAX_PATCHED_BYTES;
    for (const link of chain) {
      const received = await get(
        link,
        wantedOf(link.href, [{ hashes: link.hashes ?? {}, length: link.length }], undefined, room),
      );
      if (!received) throw failed(`${link.href} is missing`);
      temps.push(received.temp);
      room -= received.measured.length;
    }
    const apply =
      formatOf(chain[0] as Link) === "json"
        ? (await import("../../formats/patch/json-patch.js")).patchJson
        : (await import("../../formats/patch/xml-patch.js")).patchXml;
    let result: Buffer | undefined;
    try {
      const patches = temps.map((temp) => readFileSync(temp, "utf8"));
      for (const text of apply(verifiedText(mirror.root, held, wanted.algorithms), patches, MAX_PATCHED_BYTES)) {
        const bytes = Buffer.from(text);
        if (!matchingVersion(measure(bytes, wanted.algorithms), wanted.versions)) continue;
        result = bytes;
        break;
      }
    } catch (error) {
      throw failed(errorMessage(error).slice(0, 200));
    }
    if (!result) throw failed("the result does not have the listed hash");
    return await receive(mirror, wanted, [result], wanted.versions[0]?.lastmod ?? Date.now());
  } finally {
    for (const temp of temps) rmSync(temp, { force: true });
  }
}
