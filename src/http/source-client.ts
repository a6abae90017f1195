import { STATUS_CODES } from "node:http";
import type { WatchOptions } from "../core/reporter.js";
import { HttpClient } from "./client.js";
import { FetchError } from "./errors.js";
import type { NetworkOptions } from "./options.js";

/** A client whose 401 and 403 say why no credentials were sent, where giving valid ones would not be enough. */
export class SourceClient extends HttpClient {
  readonly #origin;
  readonly #advice;

  /** `advice` is for the origin of `url`. */
  constructor(url: string, options: NetworkOptions & WatchOptions, advice: string | undefined, signal?: AbortSignal) {
    super(url, options, signal);
    this.#origin = new URL(url).origin;
    this.#advice = advice;
  }

  protected override explained(url: string, error: FetchError): FetchError {
    if (!/^http-40[13]$/.test(error.code)) return error;
    const elsewhere = URL.parse(url)?.origin !== this.#origin;
    const advice = elsewhere ? `Credentials go only to ${this.#origin}, so this host gets none` : this.#advice;
    if (advice === undefined) return error;
    const { status = 401 } = error.details;
    return new FetchError(error.code, `HTTP ${status} ${STATUS_CODES[status]}. ${advice}`, error.details);
  }
}
