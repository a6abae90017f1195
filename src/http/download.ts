import { createHash } from "node:crypto";
import { closeSync, openSync, rmSync, writeFileSync } from "node:fs";
import { formatBytes } from "../core/text.js";
import type { Fingerprint } from "../core/vocabulary.js";
import type { HttpClient, RequestOptions } from "./client.js";
import { codingsOf, documentBytes, knownByItsBytes, type SavedBody } from "./content-encoding.js";
import { FetchError } from "./errors.js";
import type { Response } from "./exchange.js";
import { conditionalHeaders, validatorsOf } from "./validators.js";

export interface DownloadOptions extends RequestOptions {
  /** Such as the Content-Type of `body`. Names are in lower case. */
  headers?: Record<string, string>;
  maxBytes: number;
  known?: Fingerprint;
  retries?: number;
  /** Shown the first bytes, or none if they are in a coding other than gzip. Returning false ends the download there. */
  worthReading?(start: Buffer): boolean;
}

/** A document saved to a file first, so that a broken connection is retried before anyone has acted on a part of it. */
export class Download {
  readonly response: Response;
  readonly fingerprint: Fingerprint;
  /** True after a 304, when there are no bytes to read, and for the same bytes as `known`. */
  readonly unchanged: boolean;
  readonly #path;

  private constructor(url: string, path: string, response: Response, digest: string, known?: Fingerprint) {
    this.#path = path;
    this.response = response;
    this.fingerprint = response.status === 304 && known ? known : { validators: validatorsOf(response, url), digest };
    this.unchanged = this.fingerprint.digest === known?.digest;
  }

  static async get(client: HttpClient, url: string, path: string, options: DownloadOptions): Promise<Download> {
    const { maxBytes, known, worthReading } = options;
    return client.fetch(
      url,
      async (get) => {
        const descriptor = openSync(path, "w");
        const hash = createHash("sha256");
        let length = 0;
        const sink = (chunk: Buffer, { headers }: Response): false | undefined => {
          const first = length === 0;
          length += chunk.length;
          if (length > maxBytes) throw new FetchError("limit-exceeded", `it is larger than ${formatBytes(maxBytes)}`);
          writeFileSync(descriptor, chunk);
          hash.update(chunk);
          if (!first || !worthReading) return undefined;
          return worthReading(knownByItsBytes(codingsOf(headers)) ? chunk : Buffer.alloc(0)) ? undefined : false;
        };
        try {
          const response = await get(
            (started) => (chunk) => sink(chunk, started),
            options.headers,
            // Documents are how we learn of changes, so a cache's copy is never known to be good enough.
            { ...options, fresh: true, headersFor: (hop) => conditionalHeaders(known?.validators, hop, url) },
          );
          return new Download(url, path, response, hash.digest("hex"), known);
        } catch (error) {
          rmSync(path, { force: true });
          throw error;
        } finally {
          closeSync(descriptor);
        }
      },
      options.retries,
    );
  }

  get charset(): string | undefined {
    return /charset\s*=\s*"?([\w-]+)/i.exec(this.response.headers["content-type"] ?? "")?.[1];
  }

  /** The server's clock at the time of the response. */
  get date(): number | undefined {
    return Date.parse(this.response.headers.date ?? "") || undefined;
  }

  get saved(): SavedBody {
    return { path: this.#path, codings: codingsOf(this.response.headers) };
  }

  bytes(): AsyncIterable<Uint8Array> {
    return documentBytes(this.saved);
  }

  remove(): void {
    rmSync(this.#path, { force: true });
  }
}
