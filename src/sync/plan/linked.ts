// Plans for items whose files change each by itself: which landing pages to visit, and which of their files to fetch.
import { digestOf, hasHashes } from "../../core/hashes.js";
import { DAY } from "../../core/time.js";
import { isGone } from "../../http/errors.js";
import type { FileLinks } from "../../mirror/state/link-forecast.js";
import type { PendingFile } from "../../mirror/state/linked-items.js";
import type { Claim, Resource, SetRecord } from "../../mirror/state/records.js";
import { addsMetadata, heldVersion, isComparable, sameVersion } from "./compare.js";
import type { Plan } from "./plan.js";

export interface VisitSettings {
  /** `all` pages that this run has not read yet, those whose `turn` it is, or only those of `changed` items. */
  pages: "all" | "turn" | "changed";
  /** Whether the pages of files that are gone are visited too. */
  ofGoneFiles: boolean;
  /** Whether the items are the landing pages themselves, and are served at their URLs. */
  ownPages: boolean;
  /** Milliseconds in which each page without a date gets its turn. */
  every: number;
  /** When the run began. */
  started: number;
}

/** Pages without a date or a hash are not all asked for on each run. Each waits for its turn to be visited. */
export function leaveToTheirTurn(plan: Plan): Promise<void> {
  return plan.each(plan.tasks(), ({ url, claims, carried }) => {
    const resource = carried ? undefined : plan.context.state.resource(url);
    for (const { set, kind, versions, announced, doubt, repair } of resource ? claims : []) {
      const [version] = versions;
      if (!resource?.sets.includes(set) || kind !== "hold" || !version || announced || doubt || repair) continue;
      if (isComparable(version) || sameVersion(version, resource) === false || addsMetadata(version, resource))
        continue;
      plan.withdraw(url, set);
      plan.confirm(resource);
    }
  });
}

function isItsTurn({ url, lastmod, ownHash }: Resource, visited: number, every: number, now: number): boolean {
  if (!ownHash) return false;
  // A date without a time hides a second change on that day, which ends later in some time zones.
  if (lastmod !== undefined)
    return lastmod % DAY === 0 && visited < lastmod + 1.5 * DAY && now > Math.max(lastmod + DAY, visited + DAY / 2);
  // Each page has its own moment in the period, so that the visits are spread evenly.
  const offset = (Number.parseInt(digestOf(url, 8), 16) / 2 ** 32) * every;
  return every === 0 || Math.floor((now + offset) / every) !== Math.floor((visited + offset) / every);
}

export async function planVisits(plan: Plan, settings: VisitSettings): Promise<void> {
  const { pages, ofGoneFiles, ownPages, every, started } = settings;
  const { state, source } = plan.context;
  const lists = new Set(state.listedSetsOf(source.id).map(({ id }) => id));
  const relations = source.selection.follow?.join(" ");
  const claim = (resource: Resource | undefined, visit: Claim["visit"]): void => {
    const set = resource?.sets.find((id) => lists.has(id));
    // What is on the retry list has been tried in this run.
    if (!resource || set === undefined || plan.task(resource.url) || state.retry(source.id, resource.url)) return;
    // A page is fetched like an announced change. Of any other file, the headers are enough.
    const announced = (ownPages && visit !== "changed" && /html/i.test(resource.type ?? "html")) || undefined;
    const anyVersion = !ownPages || visit === "changed" || undefined;
    const versions = [heldVersion(resource)];
    plan.setClaim(resource.url, { set, kind: "hold", versions, visit, announced, anyVersion }, resource);
    plan.confirm(resource);
  };
  const visitedBefore = (item: string): boolean => (state.linked.page(source.id, item)?.visited ?? 0) < started;
  await plan.each(state.linked.visitsDue(source.id), (item) => claim(state.resource(item), "changed"));
  // A file that is gone may no longer be linked.
  await plan.each(ofGoneFiles ? state.retriesOf(source.id) : [], (retry) => {
    for (const { item } of isGone(retry) && !retry.tolerated ? state.linked.linksTo(source.id, retry.url) : [])
      if (visitedBefore(item)) return claim(state.resource(item), "turn");
    return undefined;
  });
  await plan.each(pages === "changed" ? [] : state.allResources(), (resource) => {
    if (!resource.sets.some((id) => lists.has(id))) return;
    const page = state.linked.page(source.id, resource.url);
    if (!page || page.relations !== relations) claim(resource, "turn");
    else if (page.visited >= started) return;
    else if (pages === "all") claim(resource, "asked");
    else if (ownPages && isItsTurn(resource, page.visited, every, started)) claim(resource, "turn");
  });
}

/** `set` holds the source's linked files. With `whole`, all of them are compared, and not only the pending ones. */
export async function planLinkedFiles(
  plan: Plan,
  { id: set }: SetRecord,
  links: FileLinks,
  whole: boolean,
): Promise<void> {
  const { state, source, linkSelected, damaged } = plan.context;
  const claimOf = ({ key, changed, dropped }: PendingFile, pending: boolean, resource?: Resource): Claim => {
    let linked = source.selection.follow === undefined;
    for (const link of linked ? [] : links.linksTo(source.id, key)) {
      linked = true;
      if (!linkSelected(link)) continue;
      const version = { ...link.version, href: link.url };
      const repair = (resource && damaged?.(resource)) || plan.claimOf(key, set)?.repair;
      // A visit to its page is worth a conditional request. A whole download takes a sign of change, and neither is
      // needed where a list names the file too.
      const ask = pending && (changed || resource?.validators) && resource?.sets.every((id) => id === set);
      const anyVersion = (!ask && !hasHashes(version.hashes) && !plan.task(key)?.carried) || undefined;
      return { set, kind: "hold", versions: [version], anyVersion, repair };
    }
    return { set, kind: linked ? "released" : (dropped ?? "absent"), versions: [] };
  };
  const want = (key: string): void => {
    // It has just failed for a list that names it too. Another failure would take the place of that list's claim.
    if (state.retry(source.id, key)?.claims.some((claim) => claim.set !== set)) return;
    const [resource, pending] = [state.resource(key), links.pendingFile(source.id, key)];
    const claim = claimOf(pending ?? { key }, pending !== undefined, resource);
    plan.setClaim(key, claim, resource, claim.kind === "hold" ? undefined : { stage: "absence" });
  };
  await plan.each(state.retriesOf(source.id), ({ url, claims, asked }) => {
    if (!claims.every((claim) => claim.set === set)) return;
    plan.carry(url, claims, asked);
    want(url);
  });
  await plan.each(links.pendingFiles(source.id), ({ key }) => want(key));
  await plan.each(whole ? links.files(source.id) : [], want);
  await plan.each(whole ? state.allResources() : [], ({ url, sets }) => {
    if (sets.includes(set)) want(url);
  });
}
