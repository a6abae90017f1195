import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { request } from "undici";
import { expect, onTestFinished, test, vi } from "vitest";
import { harvestUsage, provideUsage } from "../../dist/index.js";
import { requestXml } from "../../dist/usage/sushi.js";
import { rsmirror, tempDir } from "../support/mirror.js";
import { works } from "../support/system.js";
import { FIREFOX, GOOGLEBOT, reportOf, started, totals, WHO, WHO_FLAGS } from "./support.js";

const SITE = { baseUrl: "https://repo.example/", downloads: ["^/pdf/(.+)\\.pdf$"], records: ["^/abs/(.+)"] };
const line = (day, time, path, { address = "192.0.2.77", status = 200, agent = FIREFOX, zone = "+0000" } = {}) =>
  `${address} - - [${day}/Mar/2024:${time} ${zone}] "GET ${path} HTTP/1.1" ${status} 5 "https://search.example/?q=secret" "${agent}"\n`;

function logs() {
  const dir = tempDir();
  writeFileSync(`${dir}/access.log.2.gz`, gzipSync(line("04", "12:00:00", "/") + line("05", "01:00:00", "/pdf/1.pdf")));
  writeFileSync(
    `${dir}/access.log.1`,
    `${line("05", "02:00:00", "/abs/1", { address: "2001:db8:1:2::9" })}198.51.100.9 nonsense\n`,
  );
  const current = [
    line("05", "03:00:00", "/pdf/1.pdf", { agent: GOOGLEBOT }),
    line("05", "04:00:00", "/pdf/1.pdf", { status: 206 }),
    `repo.example:443 ${line("06", "00:30:00", "/pdf/a%26b.pdf?x=1", { zone: "+0100", agent: `${FIREFOX} \\"q\\"` })}`,
    line("06", "00:00:00", "/pdf/3.pdf"),
  ];
  writeFileSync(`${dir}/access.log`, current.join(""));
  return dir;
}

const providerOf = (dir, more) =>
  started(provideUsage({ ...SITE, logs: [`${dir}/access.log`], listen: "0", saltFile: `${dir}/salt`, ...more }));

async function ask({ url }, more = {}) {
  const usual = {
    customerId: "c",
    name: "Daily Report v1",
    release: "urn:isbot",
    begin: "2024-03-05",
    end: "2024-03-06",
  };
  const body = requestXml({ requestor: { id: "a", name: "A", email: "a@example.org" }, ...usual, ...more });
  return (await fetch(url, { method: "POST", body })).text();
}

test("rotated logs go through the commands, and no address or salt is shown", async () => {
  const dir = logs();
  const patterns = ["--base-url", SITE.baseUrl, "--download", SITE.downloads[0], "--record", SITE.records[0]];
  const provider = rsmirror(
    ["usage", "provide", "--log", `${dir}/access.log`, "--listen", "0", "--json", ...patterns],
    { env: { XDG_STATE_HOME: dir } },
  );
  const { url } = JSON.parse(await new Promise((resolve) => provider.child.stdout.once("data", resolve)));
  const harvest = await rsmirror([
    "usage",
    "harvest",
    url,
    dir,
    "--from",
    "2024-03-03",
    "--to",
    "2024-03-05",
    "--json",
    ...WHO_FLAGS,
  ]);
  expect(harvest.json.days).toMatchObject([
    { error: { code: "sushi-3032" } },
    { partial: true },
    { events: 3, partial: false },
  ]);
  expect(totals((await rsmirror(["usage", "report", dir, "--from", "2024-03", "--json"])).json)).toEqual({
    "oai:repo.example:1": [2, 1, 2, 1],
    "oai:repo.example:a&b": [1, 1, 1, 1],
  });
  const xml = await ask({ url });
  for (const subnet of ["data:,192.0.2.0<", "data:,2001:db8:1::<"]) expect(xml).toContain(subnet);
  provider.child.kill("SIGTERM");
  const { stderr } = await provider;
  expect(stderr).toContain("3 events sent, 1 robot request dropped, 1 unreadable log line");
  const salt = `${dir}/rsmirror/usage-salt`;
  expect(statSync(salt).mode & 0o777).toBe(0o600);
  for (const secret of ["192.0.2.77", "2::9", "198.51", "q=secret", readFileSync(salt, "utf8").trim()])
    expect(xml + stderr + harvest.stderr).not.toContain(secret);
});

test("hashes outlast a restart, and depend on the salt", async () => {
  const dir = logs();
  const first = await ask(await providerOf(dir));
  expect(await ask(await providerOf(dir))).toBe(first);
  expect(await ask(await providerOf(dir, { saltFile: `${dir}/other` }))).not.toBe(first);
});

test("gives each exception when it is due", async () => {
  const dir = logs();
  const provider = await providerOf(dir, { requestors: ["a"] });
  for (const [more, number] of [
    [{ end: "2024-03-07" }, 1],
    [{ end: "2024-03-05" }, 1],
    [{ release: "urn:other.xml" }, 2],
    [{ requestor: { id: "b" } }, 2000],
    [{ name: "JR1" }, 3000],
  ])
    expect(await ask(provider, more)).toContain(`<Number>${number}<`);
  expect(await ask(provider, { begin: "2099-01-01", end: "2099-01-02" })).toMatch(
    /<Number>3<.*<Data>2099-01-02T00:05:00Z</,
  );
  expect(await (await fetch(provider.url, { method: "POST", body: "<a" })).text()).toContain("faultstring");
  writeFileSync(`${dir}/access.log.2.gz`, readFileSync(`${dir}/access.log.2.gz`).subarray(0, -9));
  expect(await ask(provider)).toContain("<Number>1000<");
});

test.skipIf(!works("nginx", "-v"))("a real nginx's log gives the counts that its requests imply", async () => {
  const dir = tempDir();
  const temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (name) => `${name}_temp_path ${dir}/tmp;`,
  );
  const port = await providerOf(logs()).then((server) => server.close().then(() => new URL(server.url).port));
  writeFileSync(
    `${dir}/nginx.conf`,
    `daemon off; master_process off; pid ${dir}/pid; error_log ${dir}/error; events {}
    http { ${temporaries.join(" ")} access_log ${dir}/access.log combined;
      server { listen 127.0.0.1:${port}; location / { return 200 x; } location /pdf/gone { return 404; } } }`,
  );
  const nginx = spawn("nginx", ["-p", dir, "-e", `${dir}/error`, "-c", `${dir}/nginx.conf`], {
    env: { ...process.env, TZ: "XXX-9" },
  });
  onTestFinished(() => nginx.kill());
  const get = async (path, agent = FIREFOX, method = "GET") =>
    (
      await request(`http://127.0.0.1:${port}${path}`, { method, headers: { "user-agent": agent }, reset: true })
    ).body.dump();
  await vi.waitFor(() => get("/"), { timeout: 20_000 });
  const other = `${FIREFOX} "é"`;
  // Each reader's clicks on one URL fall within 30 seconds, and count once.
  for (const [path, agent, method] of [
    ["/pdf/1.pdf"],
    ["/pdf/1.pdf"],
    ["/pdf/1.pdf", other],
    ["/abs/2"],
    ["/abs/2"],
    ["/pdf/2.pdf", other],
    ["/pdf/1.pdf", GOOGLEBOT],
    ["/pdf/gone.pdf"],
    ["/pdf/3.pdf", FIREFOX, "HEAD"],
    ["/style.css"],
  ])
    await get(path, agent, method);
  nginx.kill("SIGQUIT");
  await once(nginx, "close");
  renameSync(`${dir}/access.log`, `${dir}/access.log.1`);
  const day = (offset) => new Date(Date.now() + offset * 86_400_000).toISOString().slice(0, 10);
  const [from, to] = [day(-0.01), day(0)];
  const { url } = await providerOf(dir);
  expect((await harvestUsage({ url, dir, from: day(1), to: day(1), ...WHO })).pending).toBe(1);
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 2 * 86_400_000 });
  onTestFinished(() => vi.useRealTimers());
  expect((await harvestUsage({ url, dir, from, to, ...WHO })).events).toBe(6);
  expect(totals(await reportOf(dir, from.slice(0, 7), { to: to.slice(0, 7) }))).toEqual({
    "oai:repo.example:1": [2, 2, 2, 2],
    "oai:repo.example:2": [2, 1, 2, 1],
  });
});
