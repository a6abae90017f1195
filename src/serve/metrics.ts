import { type State, WHOLE_MIRROR } from "../mirror/state/state.js";
import { family, type Sample } from "../report/metrics.js";
import type { Follower } from "./follow/follower.js";

type Series = [name: string, help: string, samples: (follower: Follower, id: number) => Sample[]];

/** Names begin with `rsmirror_serve_`, which keeps them apart from those of a report. */
export function serverMetrics(
  state: State,
  followers: ReadonlyMap<number, Follower>,
  withheld: ReadonlySet<number>,
  responses: ReadonlyMap<number, number>,
): string {
  const perSource: Series[] = [
    ["in_sync", "1 if the last pull left nothing undone.", ({ ok }) => [[ok === undefined ? undefined : Number(ok)]]],
    [
      "last_in_sync_timestamp_seconds",
      "When a pull last left nothing undone, or 0.",
      (_, id) => [[(state.sources.get(id)?.inSyncAt ?? 0) / 1000]],
    ],
    ["pending_retries", "Resources on the retry list.", (_, id) => [[state.pendingOf(id)]]],
    ["tolerated_failures", "Resources whose failure is tolerated.", (_, id) => [[state.toleratedOf(id).count]]],
    ["subscriptions", "WebSub subscriptions with a valid lease.", ({ websub }) => [[websub.active]]],
    ["pulls_total", "Pulls that have ended.", ({ counts }) => [[counts.pulls]]],
    ["failed_pulls_total", "Pulls that could not do their job.", ({ counts }) => [[counts.failedPulls]]],
    [
      "changes_total",
      "Changes applied.",
      ({ counts }) => (["created", "updated", "deleted"] as const).map((change) => [counts[change], { change }]),
    ],
    [
      "notifications_total",
      "Notifications received.",
      ({ websub }) => Object.entries(websub.counts).map(([outcome, count]) => [count, { outcome }]),
    ],
  ];
  const labelled = (samples: Series[2]): Sample[] =>
    [...state.sources.values()].flatMap(({ id, url }) => {
      const follower = followers.get(id);
      const source = withheld.has(id) ? `withheld-${id}` : url;
      return follower ? samples(follower, id).map(([value, labels]): Sample => [value, { source, ...labels }]) : [];
    });
  const { files, bytes } = state.totalsOf(WHOLE_MIRROR);
  const families: [string, string, Sample[]][] = [
    ["held_files", "Files in the mirror.", [[files]]],
    ["held_bytes", "Size of the files in the mirror.", [[bytes]]],
    ["journal_entries", "Entries that the journal holds.", [[state.journal.size]]],
    ["responses_total", "Requests answered.", [...responses].map(([code, count]) => [count, { code: `${code}` }])],
    ...perSource.map(([name, help, samples]): [string, string, Sample[]] => [name, help, labelled(samples)]),
  ];
  return families.map(([name, help, samples]) => family(`serve_${name}`, help, samples)).join("");
}
