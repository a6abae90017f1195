import { writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { methods } from "../support/sync.js";
import { digest, md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { imitation, pointers, warning } from "./support.js";

const serve = (routes, files) => {
  for (const [path, body] of Object.entries(files)) routes.set(path, body);
};

test("Hyrax: newest first, no deletions, and documents that are cached apart", async () => {
  const { server, routes, at, mirrors, rests, rebuild, auditsClean } = await imitation({
    headers: { Accept: "application/json" },
  });
  const works = new Map();
  const up = { links: [{ rel: "up", href: at("/capabilitylist") }] };
  const put = (id, clock) => {
    works.set(`/concern/works/${id}`, clock);
    routes.set(`/concern/works/${id}`, ({ headers }) =>
      headers.accept === "application/json" ? `${clock}` : "<html></html>",
    );
  };
  const entries = () =>
    [...works].sort((a, b) => b[1] - a[1]).map(([path, clock]) => ({ loc: at(path), lastmod: time(clock) }));
  const cacheListing = (clock) =>
    routes.set("/resourcelist", urlset({ capability: "resourcelist", at: time(clock), ...up }, entries()));
  const cacheChanges = () => {
    const changes = entries().map((entry) => ({ ...entry, change: "updated" }));
    routes.set("/changelist", urlset({ capability: "changelist", from: changes.at(-1).lastmod, ...up }, changes));
  };
  const files = () => Object.fromEntries([...works].map(([path, clock]) => [path, `${clock}`]));
  routes.set("/catalog", `<!DOCTYPE html><html><head><link rel="resourcesync" href="/capabilitylist"></head></html>`);
  routes.set("/.well-known/resourcesync", pointers(at, "description", { "/capabilitylist": "capabilitylist" }, up));
  const lists = { "/resourcelist": "resourcelist", "/changelist": "changelist" };
  const top = { links: [{ rel: "up", href: at("/.well-known/resourcesync") }] };
  routes.set("/capabilitylist", pointers(at, "capabilitylist", lists, top));
  for (const id of [1, 2, 3]) put(id, id * 10);
  cacheChanges();
  put(4, 40);
  cacheListing(45);
  await mirrors(files(), { url: at("/catalog") });

  put(1, 50);
  put(5, 60);
  cacheChanges();
  await mirrors(files());
  expect(server.takePaths().filter((path) => works.has(path))).toEqual(
    expect.not.arrayContaining(["/concern/works/2", "/concern/works/3"]),
  );
  await mirrors(files(), { baseline: true });
  works.delete("/concern/works/3");
  routes.delete("/concern/works/3");
  cacheListing(70);
  await mirrors(files(), { baselineEvery: 0 });
  await rests();
  expect(await rebuild()).toEqual([]);
  expect(await auditsClean()).toMatchObject({ checked: 4, ownHash: 4 });
});

test("Hyrax: a list of more than 50,000 works, of which a cached one has gone", async () => {
  const { routes, at, run, mirrors } = await imitation();
  const works = Array.from({ length: 50_002 }, (_, n) => ({ loc: at(`/concern/works/${n}`), lastmod: time(0) }));
  routes.set("/resourcelist", urlset({ capability: "resourcelist", at: time(1) }, works));
  routes.set("/concern/works/50001", "the last");
  const first = await run({ url: at("/resourcelist"), include: ["**/5000{0,1}"] });
  expect(first).toMatchObject({ ok: false, created: 1, failures: [{ url: at("/concern/works/50000") }] });
  routes.set("/resourcelist", urlset({ capability: "resourcelist", at: time(2) }, works.slice(-1)));
  await mirrors({ "/concern/works/50001": "the last" });
});

describe("POD", () => {
  async function pod(files) {
    const site = await imitation({ token: "secret" });
    const { routes, at } = site;
    const guarded = (path, answer) =>
      routes.set(path, (request, response) =>
        request.headers.authorization === "Bearer secret" ? answer(request, response) : { status: 401 },
      );
    const sets = ["original", "marcxml", "marc21"];
    const setPath = (set) => `/.well-known/resourcesync/${set}`;
    guarded("/.well-known/resourcesync", () =>
      pointers(at, "description", Object.fromEntries(sets.map((set) => [setPath(set), "capabilitylist"]))),
    );
    for (const set of sets) {
      const entries = () =>
        Object.entries(files)
          .filter(([path]) => path.endsWith(set))
          .map(([path, body]) => ({ loc: at(path), hash: `md5:${md5(body)}`, length: body.length }));
      guarded(setPath(set), () => pointers(at, "capabilitylist", { [`/${set}/index`]: "resourcelist" }));
      guarded(`/${set}/index`, () =>
        sitemapindex({ capability: "resourcelist", at: "" }, [{ loc: at(`/${set}/stream`) }]),
      );
      guarded(`/${set}/stream`, () =>
        urlset({ capability: "resourcelist", at: "" }, entries()).replace(/(<loc>.*<\/loc>)(<rs:md.*\/>)/g, "$2$1"),
      );
    }
    for (const path of Object.keys(files)) guarded(path, () => files[path]);
    return { ...site, guarded, setPath };
  }

  test("three sets of Resource Lists behind a token", async () => {
    const files = { "/file/1.original": "a", "/file/1.marcxml": "b", "/file/2.marcxml": "c", "/file/1.marc21": "d" };
    const { server, run, mirrors, rests, auditsClean } = await pod(files);
    await mirrors(files, { url: server.url });
    files["/file/1.marcxml"] = "B";
    delete files["/file/2.marcxml"];
    await mirrors(files);
    expect(server.takePaths().filter((path) => path.startsWith("/file"))).toEqual(["/file/1.marcxml"]);
    await rests();
    await auditsClean();
    for (const path of Object.keys(files)) delete files[path];
    expect(await run()).toMatchObject({ ok: false, withheld: 3, deleted: 0 });
  });

  test("the token does not follow a download to another origin, and its absence is explained", async () => {
    const files = { "/file/1.marc21": "a" };
    const { server, guarded, run, mirrors } = await pod(files);
    const storage = await Server.start();
    storage.routes.set("/blob", "a");
    guarded("/file/1.marc21", () => ({ status: 302, headers: { location: `${storage.url}/blob` } }));
    await expect(run({ url: server.url, token: undefined })).rejects.toThrow("RSMIRROR_TOKEN");
    await mirrors(files, { url: server.url });
    expect(storage.takeRequests().map(({ headers }) => headers.authorization)).toEqual([undefined]);
  });

  test("one set is chosen, and a range that comes with status 200 is joined", async () => {
    const body = Array.from({ length: 100_000 }, (_, n) => `${n}\n`).join("");
    const { server, at, guarded, setPath, mirrors } = await pod({ "/file/1.marc21": body, "/file/1.original": "a" });
    const starts = [];
    guarded("/file/1.marc21", ({ headers }, response) => {
      const start = Number(/\d+/.exec(headers.range ?? "0"));
      starts.push(start);
      if (start > 0)
        return {
          body: body.slice(start),
          headers: { "content-range": `bytes ${start}-${body.length - 1}/${body.length}` },
        };
      response.writeHead(200, { "content-length": body.length });
      response.write(body.slice(0, 400_000), () => response.socket.end());
    });
    await mirrors({ "/file/1.marc21": body }, { url: server.url, sets: [at(setPath("marc21"))], retries: 1 });
    expect(starts).toEqual([0, expect.toSatisfy((start) => start > 0)]);
  });
});

describe("rspub", () => {
  test("one time for a whole run, a list that becomes an index, and names that come back", async () => {
    const { server, routes, at, mirrors, rests, auditsClean } = await imitation();
    const files = { "/pub/a": "a", "/pub/b": "b", "/pub/c": "c" };
    const entry = (path, clock) => ({
      loc: at(path),
      lastmod: clock ? time(clock) : undefined,
      hash: `md5:${digest("md5", files[path], "base64")}`,
      length: files[path].length,
    });
    const offer = (changes) => {
      const lists = { "/pub/md/resourcelist_0000.xml": "resourcelist", [`/pub/md/${changes}.xml`]: "changelist" };
      routes.set("/pub/md/capabilitylist.xml", pointers(at, "capabilitylist", lists));
      serve(routes, files);
    };
    const changeList = (n, from, until, changes) => {
      const window = { from: time(from), until: until && time(until) };
      routes.set(`/pub/md/changelist_000${n}.xml`, urlset({ capability: "changelist", ...window }, changes));
      return { loc: at(`/pub/md/changelist_000${n}.xml`), ...window };
    };
    const index = (...lists) => {
      routes.set(
        "/pub/md/changelist-index.xml",
        sitemapindex({ capability: "changelist", from: lists[0].from }, lists),
      );
      offer("changelist-index");
    };
    const rebuild = (clock) => {
      const entries = Object.keys(files).map((path) => entry(path, clock));
      routes.set("/pub/md/resourcelist_0000.xml", urlset({ capability: "resourcelist", at: time(clock) }, entries));
      changeList(0, clock, undefined, []);
      offer("changelist_0000");
    };
    const change = (path, body, clock) => {
      if (body) files[path] = body;
      const made = { ...entry(path, body && clock), change: body ? "updated" : "deleted", datetime: time(clock) };
      if (body) return made;
      delete files[path];
      routes.delete(path);
      return made;
    };
    routes.set(
      "/pub/.well-known/resourcesync",
      pointers(at, "description", { "/pub/md/capabilitylist.xml": "capabilitylist" }),
    );
    rebuild(10);
    await mirrors(files, { url: at("/pub/") });

    const run = [change("/pub/a", "a2", 20)];
    changeList(0, 10, undefined, run);
    offer("changelist_0000");
    await mirrors(files);
    run.push(change("/pub/b", null, 20));
    index(changeList(0, 10, 20, run), changeList(1, 20, undefined, [change("/pub/d", "d", 20)]));
    expect(methods(await mirrors(files))).toEqual(["incremental"]);

    files["/pub/e"] = "only in the new listing";
    rebuild(30);
    index(changeList(0, 30, 40, [change("/pub/c", "c2", 40)]), changeList(1, 40, undefined, []));
    await mirrors(files);
    expect(
      server
        .takePaths()
        .filter((path) => path in files)
        .sort(),
    ).toEqual(["/pub/c", "/pub/e"]);
    await rests();
    await auditsClean();
  });

  test("the OAI-PMH bridge, whose hashes never match, is kept and flagged on request", async () => {
    const { server, routes, at, dir, run, held, mirrors, auditsClean, rebuild } = await imitation();
    const files = {};
    const publish = (...records) => {
      const entries = records.map((record, n) => {
        const path = `/oai?verb=GetRecord&identifier=${n}`;
        files[path] = `<OAI-PMH>${record}</OAI-PMH>`;
        return { loc: at(path), lastmod: time(0), hash: `md5:${md5(record)}`, length: record.length };
      });
      serve(routes, { ...files, "/resourcelist.xml": urlset({ capability: "resourcelist" }, entries) });
    };
    const fetched = () => server.takePaths().filter((path) => path in files);
    publish("one", "two");
    expect(await run({ url: at("/resourcelist.xml") })).toMatchObject({ ok: false, failed: 2 });
    expect(await held()).toEqual({});

    const { code, json } = await rsmirror(["sync", dir, "--keep-mismatched", "--json"]);
    expect([code, json.created, warning(json, "kept-mismatched").count]).toEqual([0, 2, 2]);
    await mirrors(files, { baseline: true });
    expect(fetched()).toEqual([]);
    publish("one", "TWO");
    await mirrors(files);
    expect(fetched()).toEqual(["/oai?verb=GetRecord&identifier=1"]);
    expect(await rebuild()).toEqual([]);
    expect(await auditsClean()).toMatchObject({ intact: 2, flagged: 2 });
  });

  test("a dump index of local paths opens no local file", async () => {
    const { routes, at, run, held } = await imitation();
    const local = `${tempDir()}/dump.zip`;
    const manifest = urlset({ capability: "resourcedump-manifest" }, [{ loc: at("/a"), path: "a" }]);
    writeFileSync(
      local,
      zip([
        { name: "manifest.xml", body: manifest },
        { name: "a", body: "local" },
      ]),
    );
    routes.set("/dump.xml", sitemapindex({ capability: "resourcedump" }, [{ loc: local }, { loc: `file://${local}` }]));
    await expect(run({ url: at("/dump.xml") })).rejects.toThrow("dump.zip");
    expect(await held()).toEqual({});
  });
});

test("the resync simulator: a window of changes that moves on, and is always closed", async () => {
  const { routes, at, mirrors, rests, auditsClean } = await imitation();
  const [files, changes] = [{}, []];
  const put = (name) => {
    const clock = changes.length + 1;
    const path = encodeURI(`/files/${name}`);
    files[path] = `${name} ${clock}`;
    routes.set(path, { body: files[path], headers: { "last-modified": time(clock) } });
    changes.push({ loc: `files/${name}`, lastmod: time(clock), hash: `md5:${digest("md5", files[path], "base64")}` });
  };
  routes.set("/caps", pointers(at, "capabilitylist", { "/resources": "resourcelist", "/changes": "changelist" }));
  routes.set("/resources", () => {
    const newest = new Map(changes.map((entry) => [entry.loc, entry]));
    return urlset({ capability: "resourcelist", at: time(changes.length) }, [...newest.values()]);
  });
  routes.set("/changes", () => {
    const kept = changes.slice(-3).map((entry) => ({ ...entry, change: "updated" }));
    return urlset({ capability: "changelist", from: kept[0].lastmod, until: time(changes.length) }, kept);
  });
  for (const name of ["a b", "é", "c"]) put(name);
  await mirrors(files, { url: at("/caps") });
  put("a b");
  expect(methods(await mirrors(files))).toEqual(["incremental"]);
  for (const name of ["d", "e", "f", "g", "h"]) put(name);
  expect(methods(await mirrors(files))).toEqual(["baseline"]);
  await rests();
  await auditsClean();
});

describe("the resync library", () => {
  test("a file name that is listed raw is escaped for the server, with its %", async () => {
    const { routes, at, dir, run, rests, auditsClean } = await imitation();
    routes.set("/resourcelist.xml", urlset({ capability: "resourcelist" }, [{ loc: at("/100% é"), lastmod: time(1) }]));
    routes.set("/100%25%20%C3%A9", "all");
    expect(await run({ url: at("/resourcelist.xml") })).toMatchObject({ ok: true, created: 1 });
    expect(Object.values(readTree(dir))).toEqual(["all"]);
    await rests();
    await auditsClean();
  });

  test("a Change Dump whose manifests have the label of a Resource Dump's, with changes of 1.0 and 1.1", async () => {
    const { routes, at, mirrors, rests, auditsClean } = await imitation();
    const packages = [];
    const publish = (name, body, dated) => {
      const [from, until] = [packages.length * 10, packages.length * 10 + 10];
      const entry = { loc: at(`/${name}`), [dated]: time(until - 5), change: body ? "updated" : "deleted" };
      const bytes = body && { hash: `md5:${digest("md5", body, "base64")}`, path: name };
      const manifest = urlset({ capability: "resourcedump-manifest" }, [{ ...entry, ...bytes }]);
      routes.set(`/cd_${from}.zip`, zip([{ name: "manifest.xml", body: manifest }, ...(body ? [{ name, body }] : [])]));
      packages.push({ loc: at(`/cd_${from}.zip`), from: time(from), until: time(until) });
      routes.set("/changedump.xml", urlset({ capability: "changedump" }, packages));
    };
    publish("a", "one", "lastmod");
    publish("b", "two", "datetime");
    await mirrors({ "/a": "one", "/b": "two" }, { url: at("/changedump.xml") });
    publish("a", undefined, "lastmod");
    publish("b", "three", "datetime");
    await mirrors({ "/b": "three" });
    await rests();
    await auditsClean();
  });

  test("a Change List without from that is replaced, beside an index of 2012 without rs:md", async () => {
    const { routes, at, mirrors, rests, auditsClean } = await imitation();
    const works = new Map();
    const put = (path, clock) => {
      works.set(path, clock);
      routes.set(path, `${clock}`);
      const entry = { loc: at(path), lastmod: time(clock), change: "updated" };
      routes.set("/changelist.xml", urlset({ capability: "changelist" }, [entry]));
    };
    const files = () => Object.fromEntries([...works].map(([path, clock]) => [path, `${clock}`]));
    const entries = () =>
      [...works].map(([path, clock]) => ({ loc: at(path), lastmod: time(clock).replace("Z", "+00:00") }));
    serve(routes, {
      "/caps.xml": pointers(at, "capabilitylist", { "/sitemap.xml": "resourcelist", "/changelist.xml": "changelist" }),
      "/sitemap.xml": sitemapindex({}, [{ loc: at("/sitemap00000.xml") }]),
      "/sitemap00000.xml": () => urlset({}, entries()),
    });
    put("/a", 1);
    await mirrors(files(), { url: at("/caps.xml") });
    put("/missed", 2);
    put("/a", 3);
    await mirrors(files());
    await rests();
    await auditsClean();
  });
});

test("Timbuctoo: one generated file with nothing to compare, named by every change", async () => {
  const { server, routes, at, run, held, mirrors, rests, auditsClean } = await imitation();
  const imports = [];
  const files = () => ({ "/v5/set/dataset.nq": imports.join("\n") });
  const patch = {
    rel: "http://www.openarchives.org/rs/terms/patch",
    type: "application/vnd.timbuctoo-rdf.nquads_unified_diff",
  };
  routes.set("/.well-known/resourcesync", { status: 303, headers: { location: "/v5/description.xml" } });
  routes.set(
    "/v5/description.xml",
    urlset({ capability: "description" }, [{ loc: "set/caps.xml", capability: "capabilitylist" }]),
  );
  routes.set(
    "/v5/set/caps.xml",
    pointers(at, "capabilitylist", { "/v5/set/resources.xml": "resourcelist", "/v5/set/changes.xml": "changelist" }),
  );
  routes.set("/v5/set/resources.xml", () =>
    urlset({ capability: "resourcelist", at: time(imports.length) }, [{ loc: at("/v5/set/dataset.nq") }]),
  );
  routes.set("/v5/set/changes.xml", () =>
    urlset(
      { capability: "changelist", from: time(imports.length) },
      imports.map((_, n) => ({
        loc: at("/v5/set/dataset.nq"),
        change: "updated",
        datetime: time(n + 1),
        links: [{ ...patch, href: at(`/v5/set/${n}.nqud`) }],
      })),
    ),
  );
  routes.set("/v5/set/dataset.nq", () => ({
    body: gzipSync(imports.join("\n")),
    headers: { "content-encoding": "gzip" },
  }));
  const fetched = () => server.takePaths().filter((path) => /\.nq/.test(path));
  for (const quads of [["<a>"], ["<b>", "<c>"], ["<d>"]]) {
    imports.push(...quads);
    await mirrors(files(), { url: server.url });
    expect(fetched()).toEqual(["/v5/set/dataset.nq"]);
  }
  await rests();
  await auditsClean();
  routes.set("/v5/description.xml", urlset({ capability: "description" }, []));
  await expect(run()).rejects.toThrow("names no sets");
  expect(await held()).toEqual(files());
});

test("RSEngine: a Change List that says neither what changed nor since when", async () => {
  const { routes, at, mirrors, rests } = await imitation();
  const [files, changes] = [{}, []];
  const put = (path, body) => {
    files[path] = body;
    routes.set(path, body);
    changes.push({
      loc: at(path),
      lastmod: time(changes.length).replace("Z", ""),
      hash: `sha1:${digest("sha1", body)}`,
    });
    routes.set("/changelist.xml", urlset({ capability: "changelist" }, changes));
  };
  put("/a", "one");
  await mirrors(files, { url: at("/changelist.xml") });
  put("/a", "two");
  put("/b", "three");
  await mirrors(files);
  await rests();
});

test("RSEngine: odd hash labels, bare entries, and resources on another host", async () => {
  const { routes, at, run, held, auditsClean } = await imitation();
  const other = await Server.start("127.0.0.2");
  const labels = ["sha1", "sha224", "sha256", "sha384", "sha512", "blake2b512"];
  const publish = (version) => {
    const entries = labels.map((label) => {
      other.routes.set(`/${label}`, label + version);
      return {
        loc: `${other.url}/${label}`,
        lastmod: time(version).replace("Z", ""),
        hash: `${label}:${digest(label, label + version)}`,
        links: [{ href: at("/caps.xml") }],
      };
    });
    routes.set("/resources.xml", urlset({ capability: "resourcelist" }, entries));
    return Object.fromEntries(labels.map((label) => [`${other.url}/${label}`, label + version]));
  };
  publish(1);
  const refused = await run({ url: at("/resources.xml") });
  expect(refused.failures[0].message).toContain("--allow-host");
  expect(other.takePaths()).toEqual([]);
  for (const version of [2, 3]) {
    const files = publish(version);
    const result = await run({ allowHosts: ["127.0.0.2"] });
    expect([result.ok, await held()]).toEqual([true, files]);
    expect(result.warnings.filter(({ message }) => /UTC/.test(message))).toMatchObject([{ count: 6 }]);
    expect(result.warnings.map(({ message }) => message).join()).toContain("blake2b512");
  }
  expect(await auditsClean()).toMatchObject({ intact: 6, ownHash: 1 });
});
