// WEKO lists its records, and dumps their files. This finds out whether a set's dump holds other resources than its lists.
import { survivable } from "../../core/errors.js";
import type { Member, MemberStatus, OpenPackage, Package, ResourceSet } from "../../core/vocabulary.js";
import type { Documents } from "./documents.js";

/** How many packages are looked into. */
const SAMPLE = 20;

type StatusOf = (url: string) => MemberStatus;

/** What a manifest names: "listed" if a list has any of it, or else how much, and one member that is selected. */
type Summary = "listed" | { members: number; unlisted?: string };

async function summarise(manifest: AsyncIterable<Member[]>, statusOf: StatusOf): Promise<Summary> {
  const summary: Summary = { members: 0 };
  for await (const batch of manifest) {
    for (const { url } of batch) {
      const status = statusOf(url);
      if (status === "listed") return "listed";
      summary.members++;
      if (status === "unlisted") summary.unlisted ??= url;
    }
  }
  return summary;
}

/** An old dump also has unlisted members, but those are no longer served. */
async function isServed(documents: Documents, url: string | undefined): Promise<boolean> {
  if (url === undefined) return false;
  try {
    (await documents.download(url, { worthReading: () => false })).remove();
    return true;
  } catch (error) {
    survivable(error);
    return false;
  }
}

/** By the copies of the manifests, so without downloading a package. False too where they do not tell. */
async function byContents(documents: Documents, packages: Package[], statusOf: StatusOf): Promise<boolean> {
  const sample: Exclude<Summary, "listed">[] = [];
  for (const item of packages.slice(0, SAMPLE)) {
    const summary = item.contents && (await summarise(item.contents(), statusOf).catch(survivable));
    if (summary === "listed") return false;
    if (summary && "members" in summary) sample.push(summary);
  }
  for (const { unlisted } of sample) if (await isServed(documents, unlisted)) return true;
  // Packages that are made on request and hold nothing are those of records without files. Others may have some.
  const onRequest = packages.every(({ from, version }) => from === undefined && version.length === undefined);
  return onRequest && sample.some(({ members }) => members === 0);
}

export function separateDumpCheck(documents: Documents, onSeparate: () => void): ResourceSet["packagesAreSeparate"] {
  let left = SAMPLE;
  const byOwnManifest = async ({ item, archive }: OpenPackage, statusOf: StatusOf): Promise<boolean> => {
    const summary = left > 0 ? await summarise(item.members(archive), statusOf) : "listed";
    if (summary === "listed") left = 0;
    return (
      summary !== "listed" && summary.unlisted !== undefined && left-- > 0 && isServed(documents, summary.unlisted)
    );
  };
  return async (sample, statusOf) => {
    const separate = await (Array.isArray(sample)
      ? byContents(documents, sample, statusOf)
      : byOwnManifest(sample, statusOf));
    if (separate) onSeparate();
    return separate;
  };
}
