import { RsmirrorError, throwIfAborted } from "../../core/errors.js";
import { XmlError } from "../../formats/xml/errors.js";
import type { Download } from "../../http/download.js";
import type { DocumentContext } from "../common/documents.js";
import type { FeedEvent, FeedHead } from "./events.js";
import { FeedDocument } from "./reader.js";

/** Reads one downloaded document of a feed, and hands over its events in batches. */
export async function readPage(
  { onProblem, signal }: Pick<DocumentContext, "onProblem" | "signal">,
  url: string,
  download: Download,
  take: (events: FeedEvent[]) => void,
): Promise<FeedHead> {
  const document = new FeedDocument({
    url: download.response.url,
    charset: download.charset,
    onProblem: (code, message, line) => onProblem(url, { severity: "warning", code, message, line }),
  });
  try {
    for await (const events of document.batches(download.bytes())) {
      throwIfAborted(signal);
      take(events);
    }
    return document.head;
  } catch (error) {
    if (!(error instanceof XmlError)) throw error;
    throw new RsmirrorError(error.code, `line ${error.line}: ${error.message}`, { cause: error });
  }
}
