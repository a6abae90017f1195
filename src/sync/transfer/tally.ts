import type { Failure } from "../../core/reporter.js";
import { emptyResult, MAX_LISTED, type SetResult, type SyncResult, toleratedFailureOf } from "../../core/result.js";
import type { Operation } from "../../mirror/commit.js";
import { type JournalRecord, type Retry, shownUrl, shownUrlOf } from "../../mirror/state/records.js";

type Action = NonNullable<SyncResult["planned"]>[number]["action"];

/** The only code that writes the result of a sync. */
export class Tally {
  readonly #result = emptyResult();
  readonly #packages = new Set<string>();

  constructor(dryRun = false) {
    if (dryRun) this.#result.planned = [];
  }

  get result(): Readonly<SyncResult> {
    return this.#result;
  }

  /** `change` is what the journal says of it. `wanted` says that the Source still lists the file. */
  committed(operation: Operation, change: JournalRecord["change"] | undefined, wanted: boolean): void {
    const result = this.#result;
    if (operation.kind === "store") {
      // A repair leaves the journal alone, as the resource has not changed; but the file has.
      result[change ?? "updated"]++;
      result.bytes += operation.content.length;
      if (operation.reused) result.reused++;
    } else if (operation.kind === "remove") result.deleted++;
    else if (operation.kind === "adopt") this.adopted(change !== undefined);
    else if (operation.kind === "amend" && operation.changes.keptFor !== undefined) result.kept++;
    else if (operation.kind === "amend" && wanted) result.unchanged++;
  }

  adopted(isNew: boolean): void {
    this.#result.unchanged++;
    if (isNew) this.#result.adopted++;
  }

  /** Resources that the documents alone showed to be unchanged. */
  confirmed(count: number): void {
    this.#result.unchanged = Math.max(this.#result.unchanged + count, 0);
  }

  /** For a dry run. */
  foresee(action: Action, count: JournalRecord["change"] | "unchanged", key: string, bytes = 0): void {
    const { planned = [] } = this.#result;
    this.#result[count]++;
    this.#result.bytes += bytes;
    if (planned.length < MAX_LISTED) planned.push({ action, url: shownUrl(key) });
  }

  failed(failures: Iterable<Failure | Retry>, count: number): void {
    this.#result.failed += count;
    for (const failure of failures) {
      const { code, message } = failure;
      const url = "claims" in failure ? shownUrlOf(failure) : failure.url;
      if (this.#result.failures.length >= MAX_LISTED) return;
      this.#result.failures.push({ url, code, message });
    }
  }

  tolerated(failures: Iterable<Failure & { since: number }>, count: number): void {
    const listed = this.#result.toleratedFailures;
    this.#result.tolerated += count;
    for (const failure of count > 0 ? failures : []) if (listed.push(toleratedFailureOf(failure)) >= MAX_LISTED) return;
  }

  withheld(count: number): void {
    this.#result.withheld += count;
  }

  set(set: SetResult): void {
    this.#result.sets.push(set);
  }

  /** Adds to the reason for the way in which a set was synced. */
  explain(set: string, text: string): void {
    const shown = this.#result.sets.findLast(({ url }) => url === set);
    if (shown) shown.reason += `; ${text}`;
  }

  /** Returns false if that package has been counted before. */
  package(url: string, length: number | undefined): boolean {
    if (this.#packages.has(url)) return false;
    if (this.#packages.add(url).size <= MAX_LISTED) this.#result.packages.push({ url, length: length ?? null });
    return true;
  }

  finish(warnings: SyncResult["warnings"]): SyncResult {
    const { failed, withheld } = this.#result;
    return Object.assign(this.#result, { warnings, ok: failed + withheld === 0 });
  }
}
