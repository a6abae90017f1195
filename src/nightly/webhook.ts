// The verdict as a POST. Such a URL is itself the secret, so nothing here repeats more of it than the host.
import { STATUS_CODES } from "node:http";
import { classify, RsmirrorError } from "../core/errors.js";
import type { ProgressEvent, WatchOptions } from "../core/reporter.js";
import { typedUrl } from "../core/url.js";
import { HttpClient } from "../http/client.js";
import { FetchError } from "../http/errors.js";
import type { NetworkOptions } from "../http/options.js";

/** Chat tools read `<!channel>`, `<URL|text>`, `[text](URL)` and `@all` as commands, and a Source can choose our words. */
export function inertInChat(text: string): string {
  return text
    .replaceAll("<", "‹")
    .replaceAll(">", "›")
    .replace(/@(?=\w)|\](?=\()/g, "$&\u200b");
}

function causeOf(error: unknown): string {
  const status = error instanceof FetchError ? error.details.status : undefined;
  if (status) return `HTTP ${status} ${STATUS_CODES[status] ?? ""}`.trim();
  const { code, message } = classify(error);
  // That message quotes where a redirect led, which may repeat the secret.
  return code === "unsupported-url" ? "it redirects to something that is not HTTP" : message.replace(/\.$/, "");
}

export async function postWebhook(
  url: URL,
  payload: object,
  { retries, timeout, onProgress }: NetworkOptions & WatchOptions,
  signal: AbortSignal,
): Promise<void> {
  const onWait = (event: ProgressEvent): void => {
    if (event.type === "notice")
      onProgress?.({ ...event, message: event.message.replace(/\w+:\/\/\S*[^\s:]/g, "the webhook") });
  };
  // A client of its own has none of a source's credentials, and logs no request.
  const client = new HttpClient(url.href, { retries, timeout, onProgress: onWait }, signal);
  const headers = { "content-type": "application/json" };
  const body = JSON.stringify(payload);
  try {
    await client.fetch(typedUrl(url.href), (get) => get(() => undefined, headers, { body }));
  } catch (error) {
    const message = `Cannot post to the webhook at ${url.host}: ${causeOf(error)}. Check --webhook.`;
    throw new RsmirrorError("webhook-failed", message);
  } finally {
    await client.close();
  }
}
