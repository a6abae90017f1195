import { once } from "node:events";
import { createServer } from "node:http";
import { onTestFinished } from "vitest";

/**
 * A real HTTP server on loopback, closed when the test ends.
 * `routes` maps a path to a body, to `{status, headers, body}`, or to a function `(request, response)` that returns
 * either or answers by itself. `hooks` holds the same, and is asked first; a hook that returns `PASS` steps aside.
 */
export class Server {
  routes = new Map();
  hooks = new Map();
  /** `{path, headers, status}` of each request so far. */
  requests = [];
  url = "";

  static async start(host = "127.0.0.1") {
    const server = await new this().listen(host);
    onTestFinished(() => server.close());
    return server;
  }

  async listen(host = "127.0.0.1") {
    this.http = createServer((request, response) => this.handle(request, response));
    await once(this.http.listen(0, host), "listening");
    this.url = `http://${host}:${this.http.address().port}`;
    /** The directory that its files get in a mirror. */
    this.folder = `${host}_${this.http.address().port}`;
    return this;
  }

  async close() {
    this.http.closeAllConnections();
    await new Promise((resolve) => this.http.close(resolve));
  }

  /** The requests since the last call. */
  takeRequests() {
    return this.requests.splice(0);
  }

  takePaths() {
    return this.takeRequests().map(({ path }) => path);
  }

  /** Answers the next `times` requests for a path with `answer`. */
  failNext(path, answer, times = 1) {
    let left = times;
    this.hooks.set(path, (request, response) => {
      if (left-- <= 0) return PASS;
      return typeof answer === "function" ? answer(request, response) : answer;
    });
  }

  /** What a path gives when no hook answers. */
  lookUp(path) {
    return this.routes.get(path) ?? { status: 404, body: "Not found" };
  }

  async handle(request, response) {
    const logged = { path: request.url, headers: request.headers };
    this.requests.push(logged);
    const ask = (route) => (typeof route === "function" ? route(request, response) : route);
    let answer = await ask(this.hooks.get(request.url) ?? PASS);
    if (answer === PASS) answer = await ask(this.lookUp(request.url));
    if (typeof answer === "string" || Buffer.isBuffer(answer)) answer = { body: answer };
    if (answer?.constructor !== Object) return;
    const { headers = {}, body = "" } = answer;
    const unmodified = headers.etag !== undefined && headers.etag === request.headers["if-none-match"];
    logged.status = unmodified ? 304 : (answer.status ?? 200);
    response.writeHead(logged.status, unmodified ? headers : { "content-length": Buffer.byteLength(body), ...headers });
    response.end(unmodified ? undefined : body);
  }
}

export const PASS = Symbol("pass");
