// WEKO lists records and dumps their files. This finds out whether a set's dump holds other resources than its lists.
import { rmSync } from "node:fs";
import { survivable } from "../../core/errors.js";
import type { Package } from "../../core/vocabulary.js";
import type { SourceContext } from "../context.js";
import { DEFAULT_MAX_SIZE } from "../options.js";
import type { Plan } from "../plan/plan.js";
import { fetchResource } from "../transfer/fetch.js";
import { wantedOf } from "../transfer/receive.js";

/** How many packages are looked into. */
export const SAMPLE = 20;

/** What a package's manifest names. */
export interface Acquaintance {
  members: number;
  /** Whether the plan or the mirror knows of a member. */
  familiar: boolean;
  /** A member that is selected, and known to neither. */
  stranger?: string;
}

export function meet({ mirror, selected }: SourceContext, plan: Plan, seen: Acquaintance, url: string): void {
  seen.members++;
  if (seen.familiar) return;
  if (plan.task(url) || mirror.state.resource(url)) seen.familiar = true;
  else if (selected(url)) seen.stranger ??= url;
}

/** An old dump also has unlisted members, but those are no longer served. */
export async function isServed(context: SourceContext, url: string | undefined): Promise<boolean> {
  if (url === undefined) return false;
  try {
    const wanted = wantedOf(url, [{ hashes: {} }], undefined, context.options.maxSize ?? DEFAULT_MAX_SIZE);
    const received = await fetchResource(context, url, { wanted, onBytes: () => {} });
    if (received) rmSync(received.temp, { force: true });
    return true;
  } catch (error) {
    survivable(error);
    return false;
  }
}

async function byContents(context: SourceContext, plan: Plan, item: Package): Promise<Acquaintance | undefined> {
  if (!item.contents) return undefined;
  const seen: Acquaintance = { members: 0, familiar: false };
  try {
    for await (const batch of item.contents()) {
      for (const { url } of batch) meet(context, plan, seen, url);
      if (seen.familiar) break;
    }
    return seen;
  } catch (error) {
    survivable(error);
    return undefined;
  }
}

/** By the copies of the manifests, so without downloading a package. False too where they do not tell. */
export async function holdOthers(context: SourceContext, plan: Plan, packages: readonly Package[]): Promise<boolean> {
  const sample: Acquaintance[] = [];
  for (const item of packages.slice(0, SAMPLE)) {
    const seen = await byContents(context, plan, item);
    if (seen?.familiar) return false;
    if (seen) sample.push(seen);
  }
  for (const { stranger } of sample) if (await isServed(context, stranger)) return true;
  // Packages that are made on request and hold nothing are those of records without files. Others may have some.
  const onRequest = packages.every(({ from, version }) => from === undefined && version.length === undefined);
  return onRequest && sample.some(({ members }) => members === 0);
}
