import { RsmirrorError, throwIfAborted } from "../core/errors.js";
import type { FeedReader } from "../core/vocabulary.js";
import type { Documents } from "../resourcesync/documents.js";
import { FeedDocument } from "./reader.js";

/** Ends the search for a ResourceSync Source: what there is, is a feed. */
export class FeedFound extends RsmirrorError {
  readonly url: string;

  constructor(url: string) {
    super("not-found", `${url} is an Atom feed, and no ResourceSync Source or sitemap.`);
    this.url = url;
  }
}

export function feedReader(documents: Documents): FeedReader {
  const { onProblem, signal } = documents.context;
  return async (url, known, take) => {
    const download = await documents.download(url, { known });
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
    } finally {
      download.remove();
    }
  };
}
