import { setMaxListeners } from "node:events";
import { resolve } from "node:path";
import { errorCode, throwIfAborted, usageError } from "../core/errors.js";
import { quoted } from "../core/text.js";
import { typedUrl } from "../core/url.js";
import { listen, parseListenAddress } from "../http/listen.js";
import { Mirror } from "../mirror/mirror.js";
import type { State } from "../mirror/state/state.js";
import { candidatesOf, type Resolved } from "../sync/configuration.js";
import { Catalogue } from "./catalogue/catalogue.js";
import { PAGE_SIZES } from "./catalogue/parts.js";
import { runAudits } from "./follow/audits.js";
import { addListed, createMirror } from "./follow/listed.js";
import { Scheduler } from "./follow/scheduler.js";
import { Notifier } from "./publish/notifier.js";
import { Publisher } from "./publish/publisher.js";
import { Routes, shownPath } from "./routes.js";
import {
  checkServeOptions,
  DEFAULT_LISTEN,
  type MirrorServer,
  publicBase,
  type ServeOptions,
} from "./runtime/options.js";
import { Service } from "./runtime/service.js";
import { Writer } from "./runtime/writer.js";

/** How many milliseconds the start waits for the catalogue. A large mirror answers 503 until it is whole. */
const FIRST_INDEX = 3000;

function checkRepublished(state: State, options: ServeOptions & Resolved): void {
  const { republish = [] } = options;
  const sources = [...candidatesOf(state, options), ...Object.values(new Catalogue(state).head()?.sources ?? {})];
  const known = [...new Set(sources.map(({ url }) => url))];
  const unknown = republish.map(typedUrl).find((url) => !known.includes(url));
  if (unknown === undefined) return;
  const list = known.map((url) => `\n  ${url}`).join("");
  throw usageError(`Cannot republish ${unknown}, which the mirror does not follow. Its sources:${list || " none"}`);
}

/** Refuses what would make every job fail, and makes the mirror if it is new and a configuration file lists sources. */
async function prepare(service: Service): Promise<void> {
  const { options } = service;
  const check = ({ state }: Mirror): void => {
    checkRepublished(state, options);
    service.credentials(state);
  };
  try {
    await service.read(check);
  } catch (error) {
    // A damaged state is rebuilt by the first job that writes.
    if (errorCode(error) === "state-unreadable") return;
    if (errorCode(error) !== "not-a-mirror" || !options.configuration?.sources.length) throw error;
    await Mirror.use(options, { mode: "read", create: true }, check);
    await createMirror(service);
  }
}

export async function serve(options: ServeOptions & Resolved, sizes = PAGE_SIZES): Promise<MirrorServer> {
  checkServeOptions(options);
  const address = parseListenAddress(options.listen ?? DEFAULT_LISTEN);
  const publicUrl = options.publicUrl === undefined ? undefined : publicBase(options.publicUrl);
  throwIfAborted(options.signal);
  const controller = new AbortController();
  const { signal } = controller;
  const stop = (): void => controller.abort();
  setMaxListeners(0, signal);
  const service = new Service(options, signal);
  options.signal?.addEventListener("abort", stop);
  try {
    await prepare(service);
  } finally {
    options.signal?.removeEventListener("abort", stop);
  }

  const writer = new Writer(service);
  const notifiers = (options.notify ?? []).map((url) => new Notifier(service, url));
  const publisher = new Publisher(service, writer, notifiers, sizes);
  const scheduler = new Scheduler(service, writer, publisher);
  const routes = new Routes(service, scheduler, writer, sizes);
  const listener = await listen(address, routes.handle, {
    signal,
    onError: (error, request) => service.failed(`Cannot answer ${quoted(shownPath(request))}`, error),
  });
  service.base = publicUrl ?? listener.url;
  service.info(`Serving ${resolve(options.dir)} at ${listener.url}${publicUrl ? `, as ${publicUrl}` : ""}`);
  options.signal?.addEventListener("abort", stop);
  if (options.signal?.aborted) stop();

  // If this fails, the scheduler's loop meets the same error and logs it.
  const begun = scheduler.begin().catch(() => {});
  const loops = [
    begun.then(() => scheduler.run()),
    begun.then(() => addListed(service, writer)),
    begun.then(() => runAudits(service, writer, scheduler, resolve(options.dir))),
    ...notifiers.map((notifier) => notifier.run()),
  ];
  const closed = Promise.all([...loops, listener.closed.then(() => routes.close())]).then(() =>
    options.signal?.removeEventListener("abort", stop),
  );
  await new Promise<void>((resume) => {
    const timer = setTimeout(resume, FIRST_INDEX);
    void begun.then(() => publisher.idle()).then(() => resume(clearTimeout(timer)));
  });
  const close = (): Promise<void> => {
    stop();
    return closed;
  };
  return { url: listener.url, closed, close };
}
