import { RsmirrorError, throwIfAborted } from "../../core/errors.js";
import type { FeedReader } from "../../core/vocabulary.js";
import { XmlError } from "../../formats/xml/parser.js";
import type { Download, DownloadOptions } from "../../http/download.js";
import { Documents } from "../resourcesync/documents.js";
import { FeedDocument } from "./reader.js";

/** Ends the search for a ResourceSync Source: what there is, is a feed. */
export class FeedFound extends RsmirrorError {
  readonly url: string;

  constructor(url: string) {
    super("not-found", `${url} is an Atom feed, and no ResourceSync Source or sitemap.`);
    this.url = url;
  }
}

/** The documents of a search, which keeps the download of the typed URL in case that is a feed. */
export class SearchedDocuments extends Documents {
  typed: { url: string; download: Download } | undefined;

  override async download(url: string, options: Partial<DownloadOptions> = {}): Promise<Download> {
    // Only the typed URL is sniffed, as it may be any resource at all.
    const { worthReading } = options;
    if (!worthReading) return super.download(url, options);
    let whole = true;
    const sniff = (start: Buffer): boolean => {
      whole = worthReading(start);
      return whole;
    };
    const download = await super.download(url, { ...options, worthReading: sniff });
    this.typed = whole ? { url, download } : undefined;
    return download;
  }
}

export function feedReader(documents: SearchedDocuments): FeedReader {
  const { onProblem, signal } = documents.context;
  return async (url, known, take) => {
    const { typed } = documents;
    documents.typed = undefined;
    const download = typed?.url === url ? typed.download : await documents.download(url, { known });
    const { fingerprint, response, charset } = download;
    try {
      if (download.unchanged) return { fingerprint };
      const document = new FeedDocument({
        url: response.url,
        charset,
        onProblem: (code, message, line) => onProblem(url, { severity: "warning", code, message, line }),
      });
      for await (const events of document.batches(download.bytes())) {
        throwIfAborted(signal);
        take(events);
      }
      return { fingerprint, head: document.head };
    } catch (error) {
      if (!(error instanceof XmlError)) throw error;
      throw new RsmirrorError(error.code, `line ${error.line}: ${error.message}`, { cause: error });
    } finally {
      download.remove();
    }
  };
}
