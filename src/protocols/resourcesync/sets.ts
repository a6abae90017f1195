// From the capabilities of a set to the ways in which the engine can read it.
import { RsmirrorError } from "../../core/errors.js";
import { formatDatetime } from "../../core/time.js";
import type { ResourceSet } from "../../core/vocabulary.js";
import type { Entry } from "./document.js";
import type { Documents } from "./documents.js";
import { changePackages, readChanges } from "./read-changes.js";
import { dumpPackages, readDumpListing } from "./resource-dumps.js";
import { readListing } from "./resource-lists.js";
import { snapshotAsOf } from "./snapshots.js";

/** The documents of one set, by capability. A Capability List may name several of a kind. */
export type Capabilities = Map<string, Entry[]>;

export interface SetOptions {
  /** Whether dumps may stand in for fetching one by one. Where nothing else is offered, they are read all the same. */
  dumps: boolean;
  /** The set is wanted as it was at this time. */
  asOf?: number;
}

export function onlyKinds(capabilities: Capabilities, kind: "list" | "dump"): Capabilities {
  return new Map([...capabilities].filter(([capability]) => capability.includes(kind)));
}

export async function resourceSet(
  documents: Documents,
  url: string,
  capabilities: Capabilities,
  options: SetOptions,
): Promise<ResourceSet> {
  const { asOf } = options;
  const entries = (capability: string): Entry[] => capabilities.get(capability) ?? [];
  let [lists, dumps] = [entries("resourcelist"), entries("resourcedump")];
  const archivedOnly = lists.length + dumps.length === 0;
  if (asOf !== undefined || archivedOnly) {
    const time = asOf ?? Number.POSITIVE_INFINITY;
    const list = await snapshotAsOf(documents, "resourcelist", capabilities, time);
    const dump = await snapshotAsOf(documents, "resourcedump", capabilities, time);
    lists = list && list.at >= (dump?.at ?? list.at) ? [list.entry] : [];
    dumps = dump ? [dump.entry] : [];
  }
  const hasChangeLists = entries("changelist").length + entries("changelist-archive").length > 0;
  const hasChangeDumps = entries("changedump").length + entries("changedump-archive").length > 0;
  const useChangeDumps = hasChangeDumps && (options.dumps || (!hasChangeLists && lists.length === 0));
  const channels = {
    lists: entries("changelist"),
    listArchives: entries("changelist-archive"),
    dumps: useChangeDumps ? entries("changedump") : [],
    dumpArchives: useChangeDumps ? entries("changedump-archive") : [],
  };
  const request = { documents, channels, asOf };
  const set: ResourceSet = { url, packagesOnly: lists.length === 0 && (dumps.length > 0 || !hasChangeLists) };
  if (lists.length > 0) set.readListing = (sink) => readListing(documents, lists, sink);
  else if (dumps.length > 0) set.readListing = (sink, opener) => readDumpListing(documents, dumps, sink, opener);
  if (hasChangeLists || useChangeDumps || (asOf !== undefined && set.readListing)) {
    set.readChanges = (sink, opener, query) => readChanges(request, sink, opener, query);
  }
  // Even where no package is to be taken, their manifests may name resources that the lists do not.
  if (dumps.length > 0 && (options.dumps || lists.length > 0))
    set.snapshotPackages = () => dumpPackages(documents, dumps);
  if (options.dumps && hasChangeDumps) set.changePackages = (since) => changePackages(request, since);
  if (asOf !== undefined && !set.readChanges) {
    throw new RsmirrorError("no-history", `it has no list, dump or changes from ${formatDatetime(asOf)} or before`);
  }
  return set;
}
