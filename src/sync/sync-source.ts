import { errorCode, RsmirrorError, survivable, usageError } from "../core/errors.js";
import type { Failure } from "../core/reporter.js";
import { formatBytes, plural } from "../core/text.js";
import type { Offer } from "../core/vocabulary.js";
import { dropParts } from "../mirror/control/partials.js";
import type { SourceRecord } from "../mirror/state/records.js";
import { under } from "../mirror/state/table.js";
import type { Run } from "./context.js";
import { FeedRound } from "./feeds/round.js";
import { preview } from "./plan/preview.js";
import { addFailure, MAX_LISTED } from "./result.js";
import { Round } from "./round.js";
import { feedInstead, type Session, withSession } from "./session.js";
import { configured, sameSource, saveSource, selectionChanged, takesAll } from "./sources.js";

/** How often the Source is read again in one run, to see whether it has moved on from what failed. */
const MAX_REPEATS = 3;

interface RoundOutcome {
  failures: Failure[];
  withheld: number;
  worthRepeating: boolean;
}

async function runRound({ context }: Session, offer: Offer, repeat: boolean): Promise<RoundOutcome> {
  const { options, reporter, result, source, mirror } = context;
  const round = new Round(context, offer, repeat);
  try {
    const mode =
      options.dryRun && selectionChanged(mirror.state, source) ? "thorough" : options.baseline ? "asked" : "cheapest";
    await round.read(repeat ? "cheapest" : mode, !options.dryRun);
    await round.guard();
    const { plan, sets, transfer } = round;
    for (const { before, method, reason } of repeat ? [] : sets) {
      result.sets.push({ source: source.url, url: before.url, method, reason });
      reporter.info(`${before.url}: ${method}, as ${reason}`);
    }
    const listed = plan.bytes > 0 ? ` (${formatBytes(plan.bytes)} listed)` : "";
    if (plan.size > 0 && !repeat) reporter.info(`${plural(plan.size, "resource")} to see to${listed}`);
    const shifted = !repeat && sets.filter((set) => set.shifted);
    for (const set of shifted || []) set.after.baselineDue = "unfinished";
    const unconfirmed = options.dryRun
      ? await preview(context, plan)
      : await round.execute().then(() => transfer.unconfirmed);
    if (options.dryRun) await round.choosePackages();
    if (round.separate.length > 0) {
      reporter.info(`${round.separate[0]}: its dumps hold other resources than its lists, so both are mirrored`);
      source.separatePackages = [...(source.separatePackages ?? []), ...round.separate];
      saveSource(mirror, source);
      context.packagesUnpacked.clear();
    }
    if (!repeat) result.unchanged += round.confirmed - unconfirmed;
    const worthRepeating =
      !options.dryRun && (round.separate.length > 0 || transfer.overtaken > 0 || (shifted && shifted.length > 0));
    return { failures: round.failures, withheld: round.withheld, worthRepeating };
  } finally {
    await round.close();
  }
}

async function syncOffer(session: Session, offer: Offer): Promise<void> {
  const { mirror, options, source, reporter } = session.context;
  source.entryPoint = offer.entryPoint;
  if (!options.dryRun) saveSource(mirror, source);
  let outcome = await runRound(session, offer, false);
  for (let repeats = 0; outcome.worthRepeating && repeats < MAX_REPEATS; repeats++) {
    reporter.info("Reading the Source again, as it may have changed meanwhile");
    try {
      outcome = await runRound(session, await session.offer(), true);
    } catch (error) {
      // The first round stands, and so do its failures.
      reporter.warn("reread-failed", survivable(error).message);
      break;
    }
  }
  conclude(session, outcome);
}

/** Resolves to the source that has this feed's id already, if there is one, and then changes nothing. */
async function syncFeed(session: Session, url: string): Promise<SourceRecord | undefined> {
  const { mirror, options, result, source, reporter } = session.context;
  if (source.asOf !== undefined) {
    throw usageError(`${url} is an Atom feed, which offers only the latest version of each file. Leave out --at.`);
  }
  if (source.selection.sets.length > 0) throw usageError(`${url} is an Atom feed, which has no sets. Leave out --set.`);
  const round = new FeedRound(await session.feed(), url);
  try {
    await round.read();
    const { twin, failures } = round.walk;
    if (twin) return twin;
    if (!options.dryRun) saveSource(mirror, source);
    const method = round.baseline ? "baseline" : "incremental";
    const reason = round.baseline ?? "the feed has been read before";
    result.sets.push({ source: source.url, url, method, reason });
    reporter.info(`${url}: ${method}, as ${reason}`);
    await round.plan.make();
    if (options.dryRun) round.plan.preview();
    else await round.execute();
    conclude(session, { failures, withheld: round.plan.withheld });
    return undefined;
  } finally {
    await round.close();
  }
}

/** A feed that was found from a page, and is gone, is looked for there again. */
async function syncKnownFeed(session: Session, url: string): Promise<SourceRecord | undefined> {
  try {
    return await syncFeed(session, url);
  } catch (error) {
    if (url === session.context.source.url || !/^http-4(04|10)$/.test(errorCode(error) ?? "")) throw error;
    const found = await session.offer(true).catch(feedInstead).catch(survivable);
    if (typeof found !== "string" || found === url) throw error;
    return syncFeed(session, found);
  }
}

function conclude({ context }: Session, outcome: Omit<RoundOutcome, "worthRepeating">): void {
  const { mirror, options, result, source, reporter } = context;
  const { state } = mirror;
  for (const failure of outcome.failures) addFailure(result, failure);
  result.withheld += outcome.withheld;
  if (options.dryRun) return;
  if (
    !takesAll(source.selection) &&
    result.failed === 0 &&
    state.totalsOf(source.id).files + state.retries.size === 0
  ) {
    reporter.warn(
      "nothing-selected",
      `No resource of ${source.url} matches the selection. Check --include and --exclude.`,
    );
  }
  const pending = state.retries.count(under(source.id));
  result.failed += pending;
  for (const { url, code, message } of state.retries.values(under(source.id))) {
    if (result.failures.length >= MAX_LISTED) break;
    result.failures.push({ url, code, message });
  }
  const finished = pending + outcome.failures.length + outcome.withheld === 0;
  dropParts(mirror, finished ? source.id : undefined);
  if (!finished) return;
  state.transaction(() => state.sources.put(source.id, { ...source, inSyncAt: Date.now() }));
}

/** Brings one source up to date. `typed` is its URL as given in this run, if it was. */
export async function syncSource(run: Run, stored: SourceRecord, typed?: string): Promise<void> {
  const { state } = run.mirror;
  const isNew = state.sources.get(stored.id) === undefined;
  const twin = await withSession(run, configured(run, stored), typed, async (session) => {
    if (stored.feed) return syncKnownFeed(session, stored.feed.url);
    const offer = await session.offer(run.options.baseline).catch(feedInstead);
    if (typeof offer === "string") {
      if (state.setsOf(stored.id).length > 0) {
        const advice = "To follow the feed, run rsmirror forget on this source and add it again.";
        throw new RsmirrorError("not-found", `${stored.url} now offers only an Atom feed. ${advice}`);
      }
      return syncFeed(session, offer);
    }
    const known = isNew ? sameSource(state, offer) : undefined;
    if (!known) await syncOffer(session, offer);
    return known && { ...known, entryPoint: offer.entryPoint };
  });
  if (!twin) return;
  run.reporter.info(`${stored.url} is the source that was added as ${state.sources.get(twin.id)?.url}`);
  // The typed URL decides which host is trusted, so a new origin takes the old one's place.
  const moved = new URL(twin.url).origin !== new URL(stored.url).origin;
  await syncSource(run, moved ? { ...twin, url: stored.url, credentials: false } : twin, typed);
}
