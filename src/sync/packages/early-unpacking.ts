// Where packages are the listing or the changes, each is unpacked as soon as it has been read. So only one is on disk
// at a time, and a run that is cut short resumes at the package it was in.
import type { Package, PackageOpener } from "../../core/vocabulary.js";
import type { SetRecord } from "../../mirror/state/records.js";
import type { SourceContext } from "../context.js";
import type { ChangeLog } from "../plan/change-log.js";
import type { ListingDiff } from "../plan/listing-diff.js";
import type { Plan } from "../plan/plan.js";
import { takesAll } from "../sources.js";
import type { Transfer } from "../transfer/transfer.js";
import { type PackageFile, withPackage } from "./package-file.js";
import { type Unpacking, unpack } from "./unpack.js";

export class EarlyUnpacking {
  readonly #context;
  readonly #plan;
  readonly #record;
  readonly #transfer;

  constructor(context: SourceContext, plan: Plan, record: SetRecord, transfer: Transfer | undefined) {
    this.#context = context;
    this.#plan = plan;
    this.#record = record;
    this.#transfer = transfer;
  }

  forListing(diff: ListingDiff): PackageOpener {
    const { mirror, options, source } = this.#context;
    const { position, baselineAt } = this.#record;
    // Only a new mirror of the whole set is sure to need every package. Files without records may be adopted.
    const needsAll =
      this.#transfer !== undefined &&
      baselineAt === undefined &&
      takesAll(source.selection) &&
      (mirror.state.resources.size > 0 || mirror.bare);
    return {
      preferContents: options.dumps === false || !needsAll,
      open: (item, known, read) =>
        withPackage(this.#context, item, known, async (file) => {
          await read(file.zip, file.fingerprint);
          // Changes that we have applied may be newer than this package.
          if (position !== undefined && (item.from ?? position) < position) return;
          if (await this.#unpack(item, file, "snapshot", diff))
            mirror.state.transaction(() => diff.memory.saveEarly(item.url));
        }),
    };
  }

  /** `claim` puts the changes read so far into the plan. `diff` is given in a baseline. */
  forChanges(log: ChangeLog, claim: () => Promise<void>, diff?: ListingDiff): PackageOpener {
    const { mirror } = this.#context;
    // A package may be noted as applied only if all that came before it has been.
    let unbroken = diff === undefined;
    let applied = 0;
    const open: PackageOpener["open"] = async (item, known, read) => {
      const before = unbroken && log.documentsRead === applied;
      unbroken = false;
      const changed = await withPackage(this.#context, item, known, async (file) => {
        await read(file.zip, file.fingerprint);
        applied++;
        if (!this.#transfer) return;
        if (!log.repeated) await claim();
        unbroken = (log.repeated || (await this.#unpack(item, file, "changes", diff))) && before;
        if (unbroken) mirror.state.transaction(() => log.memory.saveEarly(item.url));
      });
      if (!changed) unbroken = before;
      return changed;
    };
    return { preferContents: this.#transfer === undefined, open };
  }

  /** Resolves to whether nothing of the package is left to do. */
  async #unpack(item: Package, file: PackageFile, kind: Unpacking["kind"], diff?: ListingDiff): Promise<boolean> {
    const { mirror, packagesUnpacked } = this.#context;
    const { state } = mirror;
    const transfer = this.#transfer;
    const record = this.#record;
    if (!transfer) return false;
    if (diff && !state.sets.get(record.id)?.baselineDue) {
      state.transaction(() => state.sets.put(record.id, { ...record, baselineDue: "unfinished" }));
    }
    packagesUnpacked.add(item.url);
    transfer.onSettled = ({ url }) => diff?.settled(url);
    try {
      const { left } = await unpack(this.#context, this.#plan, transfer, {
        item,
        file,
        kind,
        set: record.id,
        authoritative: true,
      });
      return left === 0;
    } finally {
      transfer.onSettled = undefined;
    }
  }
}
