import type { HttpClient } from "../../http/client.js";

/** Resolves on 2xx. The caller has its own schedule for trying again. */
export async function postForm(client: HttpClient, url: string, form: URLSearchParams): Promise<void> {
  const headers = { "content-type": "application/x-www-form-urlencoded" };
  await client.fetch(url, (get) => get(() => undefined, headers, { body: String(form) }), 0);
}
