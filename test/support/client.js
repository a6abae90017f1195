import { onTestFinished } from "vitest";
import { HttpClient } from "../../dist/http/client.js";

/** A client that trusts `typedUrl`, with `text(url)` for a body. It is closed when the test ends. */
export function clientFor(typedUrl, options = {}) {
  const client = new HttpClient(typedUrl, options);
  onTestFinished(() => client.close());
  client.text = (url, headers, more) =>
    client.fetch(url, async (get) => {
      const chunks = [];
      await get(() => (chunk) => void chunks.push(chunk), headers, more);
      return Buffer.concat(chunks).toString();
    });
  return client;
}

export const redirect = (location, status = 302) => ({ status, headers: { location } });

/** A route that sends `chunk` over and over, every `interval` milliseconds, until the client hangs up or `count` are sent. */
export function drip(chunk, interval, { count = Number.POSITIVE_INFINITY, status = 200, headers } = {}) {
  return (_, response) => {
    let left = count;
    response.writeHead(status, headers);
    const timer = setInterval(() => (left-- > 0 ? response.write(chunk) : response.end()), interval);
    response.on("close", () => clearInterval(timer));
  };
}
