// How every protocol fetches its documents.
import { survivable } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { MAX_DOCUMENT_BYTES } from "../../formats/xml/decode.js";
import { XmlError } from "../../formats/xml/parser.js";
import type { HttpClient } from "../../http/client.js";
import { Download, type DownloadOptions } from "../../http/download.js";

export interface DocumentContext {
  client: HttpClient;
  /** A new name for a file that holds a document while it is read. */
  scratchPath(): string;
  /** Told of what a document gets wrong. */
  onProblem(
    url: string,
    problem: { severity: "error" | "warning"; code: string; message: string; line?: number },
  ): void;
  signal?: AbortSignal;
}

export function downloadDocument(
  { client, scratchPath }: DocumentContext,
  url: string,
  options: Partial<DownloadOptions> = {},
): Promise<Download> {
  return Download.get(client, url, scratchPath(), { maxBytes: MAX_DOCUMENT_BYTES, ...options });
}

export function failureOf(url: string, error: unknown): Failure {
  const { code, message } = survivable(error);
  return { url, code, message: error instanceof XmlError ? `line ${error.line}: ${message}` : message };
}
