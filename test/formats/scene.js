// The Sources of the stored samples. They are reached through a proxy, as a stored URL cannot follow a changing port.
import { entry, feed, inline, linked } from "../atom/support.js";
import { Server } from "../support/server.js";
import { Source } from "../support/source.js";
import { event, eventsOf } from "../usage/support.js";

export const HOSTS = { hashed: "127.0.0.11", hashless: "127.0.0.12", other: "127.0.0.13" };

function sourceAt(host, settings) {
  const source = Object.assign(new Source(), { url: `http://${host}`, folder: host }, settings);
  for (const path of ["/a", "/b", "/gone"]) source.put(path, `${path} one`);
  return source;
}

/** `advance` takes the Sources from their first state to the one in which the samples were left. */
export async function scene() {
  const hashed = sourceAt(HOSTS.hashed);
  const hashless = sourceAt(HOSTS.hashless, { hash: null });
  const other = new Server();
  other.routes
    .set("/feed", feed(entry("urn:a", 1, linked("/a", "linked")) + inline("urn:b", 2)))
    .set("/a", "linked")
    .set("/sushi", eventsOf([event("2024-03-01T10:00:00Z"), event("2024-03-01T11:00:00Z", { user: "b" })]));
  const servers = { [HOSTS.hashed]: hashed, [HOSTS.hashless]: hashless, [HOSTS.other]: other };
  const proxy = await new Server().listen();
  proxy.handle = (request, response) => {
    const { hostname, pathname } = new URL(request.url);
    request.url = pathname;
    return servers[hostname].handle(request, response);
  };
  const advance = () => {
    for (const source of [hashed, hashless]) {
      source.put("/a", "/a two");
      source.delete("/gone");
    }
    hashed.put("/failed", "at last");
  };
  return { hashed, hashless, other, advance, env: { http_proxy: proxy.url }, close: () => proxy.close() };
}
