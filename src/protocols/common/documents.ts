// How every protocol fetches its documents.
import type { Code } from "../../core/codes.js";
import { survivable } from "../../core/errors.js";
import type { Failure } from "../../core/reporter.js";
import { MAX_DOCUMENT_BYTES } from "../../formats/xml/decode.js";
import { XmlError } from "../../formats/xml/errors.js";
import type { HttpClient } from "../../http/client.js";
import { Download, type DownloadOptions } from "../../http/download.js";

export interface DocumentContext {
  client: HttpClient;
  /** A new name for a file that holds a document while it is read. */
  scratchPath(): string;
  /** Told of what a document gets wrong. */
  onProblem(url: string, problem: { severity: "error" | "warning"; code: Code; message: string; line?: number }): void;
  /** Told of each permanent redirect, without the queries. */
  onMoved?(from: string, to: string): void;
  signal?: AbortSignal;
}

export async function downloadDocument(
  { client, scratchPath, onMoved }: DocumentContext,
  url: string,
  options: Partial<DownloadOptions> = {},
): Promise<Download> {
  const download = await Download.get(client, url, scratchPath(), { maxBytes: MAX_DOCUMENT_BYTES, ...options });
  const { movedTo } = download.response;
  if (movedTo === undefined) return download;
  const [from, to] = [new URL(url), new URL(movedTo)];
  // A new query may be a signature, or a login's way back. And a move from https to http is not worth keeping.
  const lasting = from.search === to.search && !(from.protocol === "https:" && to.protocol === "http:");
  if (lasting && url !== movedTo) onMoved?.(from.origin + from.pathname, to.origin + to.pathname);
  return download;
}

export function failureOf(url: string, error: unknown): Failure<Code> {
  const { code, message } = survivable(error);
  return { url, code, message: error instanceof XmlError ? `line ${error.line}: ${message}` : message };
}
