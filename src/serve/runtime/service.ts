import { classify } from "../../core/errors.js";
import { Reporter } from "../../core/reporter.js";
import { Mirror } from "../../mirror/mirror.js";
import type { State } from "../../mirror/state/state.js";
import { type Candidate, optionsOf, type Resolved } from "../../sync/configuration.js";
import type { Run } from "../../sync/session.js";
import { Targets } from "../../sync/targets.js";
import { Tally } from "../../sync/transfer/tally.js";
import { Credentials } from "./credentials.js";
import { DEFAULT_EVERY, engineOptions, type ServeOptions } from "./options.js";
import { rotating } from "./secrets.js";

export type Schedule = Required<Pick<ServeOptions, "every" | "websub">>;

/** What the parts of one server share. */
export class Service {
  readonly options: ServeOptions & Resolved;
  readonly every: number;
  readonly signal: AbortSignal;
  /** Where hubs and consumers reach us, with a final slash. Known once the server listens. */
  base = "";
  readonly #engine;
  #credentials: Credentials | undefined;

  constructor(options: ServeOptions & Resolved, signal: AbortSignal) {
    this.options = options;
    this.#engine = { ...engineOptions(options, signal), ...rotating(options, (message) => this.warn(message)) };
    this.every = options.every ?? (options.configuration?.defaults as ServeOptions | undefined)?.every ?? DEFAULT_EVERY;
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
    if (!this.signal.aborted) this.warn(`[${classify(error).code}] ${what}: ${classify(error).message}`);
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

  /** How one source is followed. */
  scheduleOf(candidate: Candidate): Schedule {
    const { every = DEFAULT_EVERY, websub = true } = optionsOf(this.options, candidate);
    return { every, websub };
  }

  /** A run of the engine for one source, whose warnings go to the log. */
  run(mirror: Mirror, { url }: { url: string }): Run {
    const targets = new Targets(mirror.state, this.credentials(mirror.state).optionsFor(mirror.state));
    const reporter = new Reporter((event) => {
      if (event.type === "notice" && event.level === "warning") this.warn(event.message);
      else this.#engine.onProgress?.(event);
    }, this.options.verbose);
    return {
      mirror,
      options: targets.target(targets.at(url)).options,
      reporter,
      tally: new Tally(),
    };
  }
}
