// Finds the notification channels of a source, and their hubs.
import { survivable } from "../../core/errors.js";
import type { HttpClient } from "../../http/client.js";
import { Download } from "../../http/download.js";
import { headerLinks } from "../../protocols/common/links.js";
import { capabilityOf, type Entry, kindOf, linkOf } from "../../protocols/resourcesync/document.js";
import { Documents, type SourceDocument } from "../../protocols/resourcesync/documents.js";
import type { Session } from "../../sync/session.js";

export interface Channel {
  kind: "change-notification" | "framework-notification";
  /** The Capability List that names it. */
  set: string;
  topic: string;
  hub: string;
}

/** A topic's own Link headers outrank what the Capability List says. */
async function locate(client: HttpClient, path: string, entry: Entry): Promise<{ topic: string; hub?: string }> {
  const listed = { topic: entry.loc, hub: linkOf(entry, "hub") };
  try {
    const options = { maxBytes: Number.POSITIVE_INFINITY, retries: 1, worthReading: () => false };
    const download = await Download.get(client, entry.loc, path, options);
    const [[topic = listed.topic], [hub = listed.hub]] = [
      await headerLinks(download, "self"),
      await headerLinks(download, "hub"),
    ];
    return { topic, hub };
  } catch (error) {
    survivable(error);
    return listed;
  }
}

/** Undefined if the set is named by some other document than a Capability List. */
export async function channelsOf(context: Session, set: string): Promise<Channel[] | undefined> {
  const { client, scratchPath } = context.documents;
  const { reporter } = context;
  const documents = new Documents({ ...context.documents, onProblem: () => {} });
  let document: SourceDocument;
  try {
    document = await documents.open(set);
  } catch (error) {
    if (survivable(error).code === "not-a-sitemap") return undefined;
    throw error;
  }
  if (kindOf(document.head) !== "capabilitylist") return undefined;
  const entries = await document.children();
  const channels: Channel[] = [];
  for (const kind of ["change-notification", "framework-notification"] as const) {
    const entry = entries.find((candidate) => capabilityOf(candidate) === kind);
    if (!entry) continue;
    const { topic, hub } = await locate(client, scratchPath(), entry);
    if (hub) channels.push({ kind, set, topic, hub });
    else reporter.warn("no-hub", `The channel ${topic} names no hub, so its source is only polled.`);
  }
  return channels;
}
