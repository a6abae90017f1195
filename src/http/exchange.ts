import type { Dispatcher } from "undici";
import { networkError, tooSlow } from "./errors.js";
import type { Route } from "./routes.js";

export interface Response {
  /** After redirects. */
  url: string;
  /** Where the first redirects led, as far as they were permanent. */
  movedTo?: string;
  status: number;
  /** Names are in lower case; repeated headers are joined with commas. Set-Cookie is left out. */
  headers: Record<string, string | undefined>;
}

export interface Target {
  url: string;
  shownUrl: string;
}

/** Takes the next bytes of a body. A returned promise holds back the rest; `false` ends the exchange early. */
export type BodySink = (chunk: Buffer) => Promise<void> | false | undefined;

/** Decides what becomes of a body. Without a sink it is discarded. */
export type Receiver = (response: Response) => BodySink | undefined;

/** An unwanted body is read this far to keep the connection, and then dropped with it. */
const MAX_DISCARDED = 65_536;
/** A body that brings fewer bytes than this within this many timeouts is making no progress. */
const TRICKLE = { bytes: 1024, timeouts: 5 };
const ENOUGH = new Error("The rest of the body is not needed");

/** One request and its response, as a handler for undici's `dispatch`, which spares each body a stream of its own. */
export class Exchange implements Dispatcher.DispatchHandler {
  readonly done: Promise<Response>;
  /** The lines of Set-Cookie, from when the receiver is called. */
  cookies: string[] = [];
  readonly host;
  /** Its URL, as far as a log may show it. */
  readonly shownUrl;
  stage: "connecting" | "asked" | "receiving" = "connecting";
  /** Bytes of the body so far. */
  received = 0;
  #silentSeconds = 0;
  readonly #response: Response;
  readonly #receiver;
  readonly #proxied;
  #onEnd: (() => void) | undefined;
  #resolve!: (response: Response) => void;
  #reject!: (error: unknown) => void;
  #controller: Dispatcher.DispatchController | undefined;
  #sink: BodySink | undefined;
  #stopped: Error | undefined;
  #pause: NodeJS.Timeout | undefined;
  readonly #patience;
  /** The bytes that have come since the last sign of progress, and when the first of them did. */
  #trickled = 0;
  #trickleSince = 0;
  /** When the first interim response came. */
  #stallingSince: number | undefined;

  /** `onEnd` is called once, as `done` is settled. */
  constructor(
    { url, shownUrl }: Target,
    { host, proxied }: Route,
    timeout: number,
    receiver: Receiver,
    onEnd: () => void,
  ) {
    this.#onEnd = onEnd;
    this.#proxied = proxied;
    this.#patience = TRICKLE.timeouts * timeout;
    this.#response = { url, status: 0, headers: {} };
    this.host = host;
    this.shownUrl = shownUrl;
    this.#receiver = receiver;
    this.done = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  abort(reason: unknown): void {
    if (reason === ENOUGH) this.#succeed();
    else this.#fail(reason);
    this.#stopped = ENOUGH;
    clearTimeout(this.#pause);
    this.#controller?.abort(ENOUGH);
  }

  /** To be called each second. Returns for how many the server has sent nothing, while we were ready for it. */
  countSilence(): number {
    this.#silentSeconds = this.#controller?.paused ? 0 : this.#silentSeconds + 1;
    return this.#silentSeconds;
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller;
    this.stage = "asked";
    this.#silentSeconds = 0;
    if (this.#stopped) controller.abort(this.#stopped);
  }

  onResponseStart(_: unknown, status: number, headers: Record<string, string | string[] | undefined>): void {
    if (status < 200) {
      // Each of these restarts undici's timeout.
      this.#stallingSince ??= performance.now();
      if (performance.now() - this.#stallingSince > this.#patience)
        this.abort(tooSlow("keeps saying that it is working, but sends no answer"));
      return;
    }
    this.stage = "receiving";
    this.#silentSeconds = 0;
    if (headers["set-cookie"] !== undefined) {
      this.cookies = [headers["set-cookie"]].flat();
      delete headers["set-cookie"];
    }
    for (const name in headers) {
      const value = headers[name];
      if (Array.isArray(value)) headers[name] = value.join(", ");
    }
    this.#response.status = status;
    this.#response.headers = headers as Response["headers"];
    try {
      this.#sink = this.#receiver(this.#response);
    } catch (error) {
      this.abort(error);
    }
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Buffer): void {
    if (this.#stopped || chunk.length === 0) return;
    this.received += chunk.length;
    this.#silentSeconds = 0;
    let ready: ReturnType<BodySink>;
    try {
      if (this.#sink) ready = this.#sink(chunk);
      else if (this.received > MAX_DISCARDED) ready = false;
      if (ready !== false && this.#trickles(chunk.length)) {
        if (this.#sink) throw tooSlow("sends too slowly");
        ready = false;
      }
    } catch (error) {
      this.abort(error);
      return;
    }
    if (ready === false) {
      this.abort(ENOUGH);
      return;
    }
    const pause = this.host.consume(chunk.length);
    if (pause <= 0 && !ready) return;
    // Time that we make it wait is not held against the server.
    this.#trickled = 0;
    controller.pause();
    const paced = new Promise<void>((resolve) => {
      if (pause > 0) this.#pause = setTimeout(resolve, pause);
      else resolve();
    });
    Promise.all([ready, paced]).then(
      () => controller.resume(),
      (error) => this.abort(error),
    );
  }

  onResponseEnd(): void {
    this.#succeed();
  }

  onResponseError(_: unknown, error: Error): void {
    clearTimeout(this.#pause);
    // The status is the answer; a body that nobody wanted may break.
    if (this.#response.status >= 300 && !this.#sink) this.#succeed();
    else this.#fail(networkError(error, this.#proxied));
  }

  #succeed(): void {
    this.#resolve(this.#response);
    this.#end();
  }

  #fail(error: unknown): void {
    this.#reject(error);
    this.#end();
  }

  #end(): void {
    this.#onEnd?.();
    this.#onEnd = undefined;
  }

  #trickles(length: number): boolean {
    const first = this.#trickled === 0;
    this.#trickled += length;
    if (this.#trickled >= TRICKLE.bytes) this.#trickled = 0;
    else if (first) this.#trickleSince = performance.now();
    else return performance.now() - this.#trickleSince > this.#patience;
    return false;
  }
}
