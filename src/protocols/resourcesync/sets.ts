// From the capabilities of a set to the ways in which the engine can read it.
import { RsmirrorError } from "../../core/errors.js";
import { formatDatetime } from "../../core/time.js";
import type { ResourceSet } from "../../core/vocabulary.js";
import type { Entry } from "./document.js";
import type { Documents } from "./documents.js";
import { changePackages, changesBegin, readChanges } from "./read-changes.js";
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

function noHistory(asOf: number, firstSnapshot: number, firstChange: number): RsmirrorError {
  const earliest = Math.min(firstSnapshot, firstChange);
  let advice = Number.isFinite(earliest)
    ? `The earliest time on offer is ${formatDatetime(earliest)}: give --at that or a later one`
    : "It dates none of its documents, so leave out --at";
  if (firstChange < firstSnapshot && Number.isFinite(firstSnapshot)) {
    advice += `. Before its first list or dump, of ${formatDatetime(firstSnapshot)}, it names only what changed`;
  }
  const lack = `it has no list, dump or changes from ${formatDatetime(asOf)} or before`;
  return new RsmirrorError("no-history", `${lack}. ${advice}`);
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
  let firstSnapshot = Number.POSITIVE_INFINITY;
  if (asOf !== undefined || archivedOnly) {
    const time = asOf ?? Number.POSITIVE_INFINITY;
    const { best: list, earliest: firstList } = await snapshotAsOf(documents, "resourcelist", capabilities, time);
    const { best: dump, earliest: firstDump } = await snapshotAsOf(documents, "resourcedump", capabilities, time);
    firstSnapshot = Math.min(firstList, firstDump);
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
  if (asOf !== undefined && !set.readListing) {
    const firstChange = await changesBegin(request);
    if (firstChange > asOf) throw noHistory(asOf, firstSnapshot, firstChange);
  }
  return set;
}
