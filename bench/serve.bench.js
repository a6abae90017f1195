// How soon a change at a Source is a verified file in the mirror, when a WebSub hub on loopback tells of it.
import { spawn } from "node:child_process";
import { createHmac, hash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { BIN, measureOurs, median } from "./measure.js";

const HELD = 1000;
const CHANGES = 120;
const INTERVAL = 500;
const GIVE_UP = 60_000;

const iso = (time) => new Date(time).toISOString();
const urlset = (metadata, entries) =>
  `<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:rs="http://www.openarchives.org/rs/terms/"><rs:md ${metadata}/>${entries.join("")}</urlset>`;

async function listening(handler) {
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  return Object.assign(server, { url: `http://127.0.0.1:${server.address().port}` });
}

async function until(what, isDone) {
  const deadline = performance.now() + GIVE_UP;
  while (!(await isDone())) {
    if (performance.now() > deadline) throw new Error(`Waited a minute for ${what}`);
    await sleep(5);
  }
}

/** Verifies one subscriber, and signs what it delivers. */
async function startHub() {
  const hub = await listening(async (request, response) => {
    const form = new URLSearchParams(await text(request));
    response.writeHead(202).end();
    const query = { "hub.mode": "subscribe", "hub.topic": form.get("hub.topic"), "hub.challenge": "challenge" };
    const answer = await fetch(`${form.get("hub.callback")}?${new URLSearchParams(query)}&hub.lease_seconds=3600`);
    if ((await answer.text()) === "challenge") hub.subscriber = form;
  });
  hub.deliver = (body) => {
    const signature = createHmac("sha256", hub.subscriber.get("hub.secret")).update(body).digest("hex");
    const headers = { "content-type": "application/xml", "x-hub-signature": `sha256=${signature}` };
    return fetch(hub.subscriber.get("hub.callback"), { method: "POST", body, headers });
  };
  return hub;
}

async function startSource(hub) {
  const files = new Map(Array.from({ length: HELD }, (_, n) => [`/r${n}`, randomBytes(8192)]));
  const changes = [];
  const began = Date.now();
  let notified = began;
  const entry = (path, body, more = "") => {
    const fixity = body ? `hash="md5:${hash("md5", body)}" length="${body.length}"` : "";
    return `<url><loc>${source.url}${path}</loc><rs:md ${fixity} ${more}/></url>`;
  };
  const documents = {
    "/capabilitylist": () =>
      urlset(
        'capability="capabilitylist"',
        ["resourcelist", "changelist", "change-notification"].map((name) =>
          entry(`/${name}`, undefined, `capability="${name}"`),
        ),
      ),
    "/resourcelist": () =>
      urlset(
        `capability="resourcelist" at="${iso(notified)}"`,
        [...files].map((file) => entry(...file)),
      ),
    "/changelist": () => urlset(`capability="changelist" from="${iso(began)}"`, changes),
    "/change-notification": () => "",
  };
  const source = await listening(({ url }, response) => {
    const body = files.get(url) ?? documents[url]?.();
    const link = `<${source.url}/change-notification>; rel="self", <${hub.url}/>; rel="hub"`;
    response.writeHead(body === undefined ? 404 : 200, url === "/change-notification" ? { link } : {}).end(body);
  });
  source.change = (change, path, body) => {
    const [from, now] = [notified, Date.now()];
    if (body) files.set(path, body);
    else files.delete(path);
    changes.push(entry(path, body, `change="${change}" datetime="${iso(now)}"`));
    notified = now;
    return hub.deliver(
      urlset(`capability="change-notification" from="${iso(from)}" until="${iso(now)}"`, changes.slice(-1)),
    );
  };
  return source;
}

/** Resolves to the seconds from a change until the mirror's file shows it. */
async function delayOf(source, folder, n) {
  const change = ["updated", "created", "deleted"][n % 3];
  const path = change === "created" ? `/new${n}` : `/r${n}`;
  const body = change === "deleted" ? undefined : randomBytes(8192);
  const file = folder + path;
  const started = performance.now();
  await source.change(change, path, body);
  await until(file, () => (body ? existsSync(file) && readFileSync(file).equals(body) : !existsSync(file)));
  return (performance.now() - started) / 1000;
}

async function notifications(bench) {
  const hub = await startHub();
  const source = await startSource(hub);
  const dir = bench.newDirectory();
  await measureOurs(["sync", `${source.url}/capabilitylist`, dir], { created: HELD });
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^RSMIRROR_|_proxy$/i.test(name)));
  const server = spawn(process.execPath, [BIN, "serve", dir, "--listen", "0"], {
    env,
    stdio: ["ignore", "ignore", "inherit"],
  });
  try {
    await until("the subscription", () => hub.subscriber);
    const folder = `${dir}/127.0.0.1_${source.address().port}`;
    // On a fixed beat, however far behind the mirror is.
    const delays = await Promise.all(
      Array.from({ length: CHANGES }, (_, n) => sleep(n * INTERVAL).then(() => delayOf(source, folder, n))),
    );
    const memory = Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, "utf8"))[1]) * 1024;
    const seconds = median(delays);
    const result = `slowest ${Math.max(...delays).toFixed(2)} s`;
    const work = `Median delay of ${CHANGES} notified changes, two a second`;
    bench.report(work, { seconds, memory }, "", result, "under 1 s", seconds < 1);
  } finally {
    server.kill();
    for (const each of [hub, source]) each.close().closeAllConnections();
  }
}

export const cases = { notifications };
