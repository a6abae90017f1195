import { classify } from "../../core/errors.js";
import { Reporter } from "../../core/reporter.js";
import { Mirror } from "../../mirror/mirror.js";
import type { State } from "../../mirror/state/state.js";
import type { Run } from "../../sync/session.js";
import { Tally } from "../../sync/transfer/tally.js";
import { Credentials } from "./credentials.js";
import { DEFAULT_EVERY, engineOptions, type ServeOptions } from "./options.js";

/** What the parts of one server share. */
export class Service {
  readonly options: ServeOptions;
  readonly every: number;
  readonly signal: AbortSignal;
  /** Where hubs and consumers reach us, with a final slash. Known once the server listens. */
  base = "";
  readonly #engine;
  #credentials: Credentials | undefined;

  constructor(options: ServeOptions, signal: AbortSignal) {
    this.options = options;
    this.#engine = engineOptions(options, signal);
    this.every = options.every ?? DEFAULT_EVERY;
    this.signal = signal;
  }

  info(message: string): void {
    this.options.onProgress?.({ type: "notice", level: "info", message });
  }

  warn(message: string): void {
    this.options.onProgress?.({ type: "notice", level: "warning", message });
  }

  /** Logs a failure, unless the server is stopping, which interrupts all work. */
  failed(what: string, error: unknown): void {
    if (!this.signal.aborted) this.warn(`${what}: ${classify(error).message}`);
  }

  /** Opens the state anew each time, as a rebuild replaces its file. Takes no lock. */
  read<T>(work: (mirror: Mirror) => Promise<T> | T): Promise<T> {
    return Mirror.use(this.options, { mode: "read" }, work);
  }

  /** Settled by the first state that can be read. Throws if it is unclear whose they are. */
  credentials(state: State): Credentials {
    this.#credentials ??= new Credentials(this.#engine, state);
    return this.#credentials;
  }

  /** A run of the engine, whose warnings go to the log. */
  run(mirror: Mirror): Run {
    const reporter = new Reporter((event) => {
      if (event.type === "notice" && event.level === "warning") this.warn(event.message);
      else this.#engine.onProgress?.(event);
    }, this.options.verbose);
    return {
      mirror,
      options: this.credentials(mirror.state).optionsFor(mirror.state),
      reporter,
      tally: new Tally(),
    };
  }
}
