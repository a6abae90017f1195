// Keeps the catalogue in step with the journal, compacts both if asked to, and tells our consumers.
import { plural } from "../../core/text.js";
import { DAY } from "../../core/time.js";
import type { Mirror } from "../../mirror/mirror.js";
import { compact } from "../catalogue/compact.js";
import type { PageSizes } from "../catalogue/parts.js";
import { backoff } from "../runtime/alarm.js";
import type { Service } from "../runtime/service.js";
import type { Writer } from "../runtime/writer.js";
import { Indexer } from "./indexer.js";
import type { Notifier } from "./notifier.js";

const LONGEST_BACKOFF = 300_000;

export class Publisher {
  readonly #service;
  readonly #writer;
  readonly #notifiers;
  readonly #sizes;
  #running: Promise<void> | undefined;
  #nextCompaction;
  #notBefore = 0;
  #failures = 0;

  constructor(service: Service, writer: Writer, notifiers: Notifier[], sizes: PageSizes) {
    this.#service = service;
    this.#writer = writer;
    this.#notifiers = notifiers;
    this.#sizes = sizes;
    this.#nextCompaction = service.options.compactAfter === undefined ? Number.POSITIVE_INFINITY : 0;
  }

  get compactionDue(): boolean {
    return performance.now() >= this.#nextCompaction;
  }

  /** Starts an update, unless one is under way or the last has just failed. */
  update(): void {
    if (this.#running || performance.now() < this.#notBefore) return;
    this.#running = this.#writer
      .use((mirror) => this.#update(mirror))
      .catch((error) => {
        this.#notBefore = performance.now() + backoff(++this.#failures, LONGEST_BACKOFF);
        this.#service.failed("Cannot republish the latest changes", error);
      })
      .finally(() => {
        this.#running = undefined;
      });
  }

  async idle(): Promise<void> {
    await this.#running;
  }

  async #update(mirror: Mirror): Promise<void> {
    const { options, signal, every } = this.#service;
    const { republish, compactAfter = 0 } = options;
    const indexer = new Indexer(mirror, republish, this.#sizes, signal);
    await indexer.catchUp().finally(() => {
      if (indexer.published) for (const notifier of this.#notifiers) notifier.changed();
    });
    if (this.compactionDue) {
      const removed = await compact(mirror, republish, signal, Date.now() - compactAfter);
      if (removed > 0) this.#service.info(`Compacted the journal by ${plural(removed, "superseded event")}`);
      // It reads the whole journal, so not at each turn.
      this.#nextCompaction = performance.now() + Math.min(Math.max(compactAfter, every), DAY);
    }
    this.#failures = 0;
  }
}
