import type { Reporter } from "../../core/reporter.js";
import type { LinkSelector, Selector } from "../../core/selection.js";
import type { ItemFile } from "../../core/vocabulary.js";
import type { Resource, SourceRecord } from "../../mirror/state/records.js";
import type { StateReader } from "../../mirror/state/state.js";

/** What planning knows. None of it can change the mirror. */
export interface PlanContext {
  state: StateReader;
  source: Readonly<SourceRecord>;
  selected: Selector;
  /** The same for a file of a compound item. */
  fileSelected(id: string, file: ItemFile): boolean;
  /** And for a file that a landing page links to. */
  linkSelected: LinkSelector;
  /** Whether files that the Source has removed are to stay. */
  keepRemoved: boolean;
  /** Whether a file must be fetched again, whatever its record says. */
  damaged?(resource: Resource): boolean;
  reporter: Reporter;
  signal?: AbortSignal;
  /** Counts entries for the progress display. */
  countRead(entries: number): void;
}
