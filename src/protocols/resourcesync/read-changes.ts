import type { Code } from "../../core/codes.js";
import { survivable } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { DAY, formatDatetime, latestOf } from "../../core/time.js";
import type {
  Change,
  ChangeQuery,
  Changes,
  Checkpoint,
  DocumentSink,
  Fingerprint,
  Package,
  PackageOpener,
} from "../../core/vocabulary.js";
import { FetchError, isGone } from "../../http/errors.js";
import { failureOf } from "../common/documents.js";
import { ChangeMaker, type Window } from "./changes.js";
import { findGap } from "./coverage.js";
import { type DocumentHead, linkOf } from "./document.js";
import type { Documents, SourceDocument } from "./documents.js";
import { type ChangeChannels, type ChangesMemo, History, type Piece } from "./history.js";
import type { DumpPackage, ManifestBatches } from "./manifest.js";

export interface ChangesRequest {
  documents: Documents;
  channels: ChangeChannels;
  /** Leaves out the changes after this time. */
  asOf?: number;
}

/** Gives the engine the changes of lists and packages, oldest first. */
class PieceReader {
  readonly changes: Changes = { documents: 0, failures: [] };
  readonly windows: Window[] = [];
  end: number | undefined;
  readonly #sink;
  readonly #opener;
  readonly #asOf;

  constructor(sink: DocumentSink<Change>, opener: PackageOpener, asOf = Number.POSITIVE_INFINITY) {
    this.#sink = sink;
    this.#opener = opener;
    this.#asOf = asOf;
  }

  async *read(piece: Piece, alone: boolean): AsyncGenerator<Checkpoint, void> {
    let memo: Pick<ChangesMemo, "from" | "until" | "end"> = { ...piece, end: piece.until ?? piece.from };
    if (piece.state === "list")
      memo = await this.#list(piece, piece.document, alone).finally(() => piece.document.close());
    else if (piece.state === "package") memo = yield* this.#package(piece, piece.item);
    else if (piece.state === "unchanged") {
      memo = piece.memo;
      this.#sink.unchanged(piece.url, memo);
    }
    this.windows.push({ from: memo.from, until: memo.until });
    this.end = latestOf(this.end, memo.end);
    this.changes.documents++;
  }

  /** The changes in some entries, and then the memo of what they were. */
  #translate(
    piece: Piece,
    batches: ManifestBatches,
    notAfter?: number,
  ): { items: AsyncIterable<Change[]>; memo(): ChangesMemo } {
    const asOf = this.#asOf;
    const { end } = this;
    let window: Window = { from: piece.from, until: piece.until };
    let maker: ChangeMaker | undefined;
    let modified: number | undefined;
    const begin = (head: DocumentHead): ChangeMaker => {
      // DSpace's manifests have the time of their making in `from`, so what the dump says of a package comes first.
      window = { from: piece.from ?? head.from, until: piece.until ?? head.until };
      modified = head.modified;
      return new ChangeMaker(head, window, end === undefined ? undefined : Math.min(end, window.from ?? end), notAfter);
    };
    async function* items(): AsyncGenerator<Change[]> {
      for await (const { head, entries, flaw } of batches) {
        // Packages are applied one by one, and a change that turns up later would undo those after it.
        if (flaw) throw flaw;
        if (head.root === "" || (!maker && entries.length === 0 && head.capability === undefined)) continue;
        maker ??= begin(head);
        const made = maker;
        yield entries.map((entry) => made.make(entry)).filter((change) => (change.earliest ?? change.time) <= asOf);
      }
    }
    const memo = (): ChangesMemo => ({
      ...window,
      end: window.until ?? latestOf(maker?.reached, window.from, modified),
      count: maker?.count ?? 0,
      seal: piece.seal,
    });
    return { items: items(), memo };
  }

  async #list(piece: Piece, document: SourceDocument, alone: boolean): Promise<ChangesMemo> {
    const { head, download } = document;
    async function* batches(): ManifestBatches {
      yield { head, entries: [] };
      for await (const entries of document.entries("changelist")) yield { head, entries };
    }
    const translation = this.#translate(piece, batches(), download.date && download.date + DAY);
    // A list that is open, though its index has it closed, may be an old copy from a cache.
    const open = head.from !== undefined && head.until === undefined;
    const links = { index: linkOf(head, "index"), archives: linkOf(head, "archives") };
    const memo = (): ChangesMemo => ({
      ...translation.memo(),
      ...download.fingerprint,
      ...links,
      open,
      ...(open && { seal: undefined }),
    });
    const before = this.#sink.recall<ChangesMemo>(piece.url);
    const known = await this.#sink.read({
      url: piece.url,
      items: translation.items,
      memo,
      flawed: () => !!document.flaw,
    });
    if (document.flaw) {
      this.changes.documents++;
      throw document.flaw;
    }
    if (alone && piece.from === undefined && before?.count && known === 0) {
      this.changes.gap = `${piece.url} has no "from" and was replaced, so changes may have been missed`;
    }
    return memo();
  }

  async *#package(piece: Piece, item: DumpPackage): AsyncGenerator<Checkpoint, ChangesMemo> {
    const known = this.#sink.recall<ChangesMemo>(piece.url);
    let memo: ChangesMemo | undefined;
    const read = async (batches: ManifestBatches, fingerprint?: Fingerprint): Promise<void> => {
      const translation = this.#translate(piece, batches);
      const remembered = (): ChangesMemo => ({ ...translation.memo(), ...fingerprint });
      await this.#sink.read({ url: piece.url, items: translation.items, memo: remembered });
      memo = remembered();
    };
    if (item.manifestCopy && this.#opener.preferContents) {
      // If the copy cannot be read, the package has its own.
      await read(item.manifestCopy()).catch(survivable);
      if (memo) return memo;
    }
    try {
      const before = known?.digest === undefined ? undefined : (known as Fingerprint);
      const opened = await this.#opener.open(item, before);
      try {
        if (opened) {
          await read(item.manifest(opened.archive), opened.fingerprint);
          yield { document: piece.url, package: opened };
        }
      } finally {
        await opened?.close();
      }
    } catch (error) {
      survivable(error);
      if (memo || !item.manifestCopy) throw error;
      // The changes are known all the same, and their bytes can be fetched one by one.
      await read(item.manifestCopy());
    }
    if (memo) return memo;
    const same = { ...(known as ChangesMemo), seal: piece.seal };
    this.#sink.unchanged(piece.url, same);
    return same;
  }
}

/** Reads a set's changes from wherever they are offered, passing over what is closed and applied. */
export async function* readChanges(
  request: ChangesRequest,
  sink: DocumentSink<Change>,
  opener: PackageOpener,
  query: ChangeQuery,
): AsyncGenerator<Checkpoint, Changes> {
  const { documents, channels, asOf } = request;
  const { since } = query;
  const history = new History(documents, query, (url) => sink.recall(url), asOf);
  const pieces = await history.gather(channels);
  const reader = new PieceReader(sink, opener, asOf);
  const { changes } = reader;
  changes.failures.push(...history.failures);
  changes.gap = history.gone;
  changes.gone = history.gone !== undefined;
  const foreseen: Pick<Changes, "gap" | "resumesAt"> =
    changes.failures.length === 0 ? { gap: history.gone, ...findGap(pieces, since) } : {};
  if (query.stopAtGap && foreseen.gap) return { ...changes, ...foreseen };
  for (const piece of pieces) {
    try {
      yield* reader.read(piece, pieces.length === 1);
    } catch (error) {
      const failure = failureOf(piece.url, error);
      if (piece.until !== undefined && piece.until <= (since ?? 0)) continue;
      changes.failures.push(failure);
      // A list may be whole the next time. A package that is unusable stays so, and the listing must make up for it.
      const passing =
        failure.code === "not-downloaded" ||
        (error instanceof FetchError && error.details.transient && !isGone(failure));
      if (piece.state === "package" && !passing) changes.gap = `${piece.url} cannot be used: ${failure.message}`;
    }
  }
  if (changes.failures.length > 0) return changes;
  if (asOf === undefined) return { ...changes, until: reader.end, ...findGap(reader.windows, since) };
  // Only the time up to the one asked for matters, and no later listing can make up for a hole in it.
  const windows = [...reader.windows.filter(({ from = 0 }) => from <= asOf), { from: asOf }];
  const { gap = changes.gap } = findGap(windows, since);
  const url = pieces[0]?.url ?? channels.lists[0]?.loc ?? channels.dumps[0]?.loc ?? "";
  if (since === undefined && windows.length === 1) {
    const message = `there is no list, dump or change from ${formatDatetime(asOf)} or before`;
    return { documents: 0, failures: [{ url, code: "no-history", message }] };
  }
  const failures: Failure<Code>[] = gap
    ? [{ url, code: "gap", message: `${gap}, so the mirror may not be as of ${formatDatetime(asOf)}` }]
    : [];
  return { documents: changes.documents, until: Math.min(reader.end ?? asOf, asOf), failures };
}

/** When the changes on offer begin: Infinity if there are none, and 0 if that cannot be told. */
export async function changesBegin({ documents, channels }: ChangesRequest): Promise<number> {
  const history = new History(documents, { since: 0, coveredUntil: Number.POSITIVE_INFINITY }, () => undefined);
  const pieces = await history.gather(channels);
  for (const piece of pieces) if (piece.state === "list") documents.keep(piece.document);
  if (history.failures.length > 0) return 0;
  return pieces.reduce((earliest, { from = 0 }) => Math.min(earliest, from), Number.POSITIVE_INFINITY);
}

/** The packages of Change Dumps and their archives from `since` on, as a way to get bytes. */
export async function changePackages(
  { documents, channels, asOf }: ChangesRequest,
  since: number | undefined,
): Promise<Package[]> {
  const history = new History(documents, { since, coveredUntil: since }, () => undefined, asOf);
  const pieces = await history.gather({ ...channels, lists: [], listArchives: [] });
  return pieces.flatMap((piece) => (piece.state === "package" ? [piece.item] : []));
}
