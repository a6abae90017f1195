import { expect, test } from "vitest";
import { ls, status } from "../../dist/index.js";
import { collect } from "../support/mirror.js";
import { tar, xz } from "../support/tar.js";
import { md5, sitemapindex, time, urlset } from "../support/xml.js";
import { zip } from "../support/zip.js";
import { imitation, pointers, warning } from "./support.js";

const zoneless = (clock) => time(clock).replace("T", " ").replace("Z", ".000000");
const LONG = `/data/${"QUJD".repeat(80)}%3D%3D`;

test("the publisher connector: an index of Resource Lists, with long names and line breaks around them", async () => {
  const { routes, at, dir, mirrors, rests, auditsClean } = await imitation();
  const spaced = (xml) => xml.replace(/<loc>(.*?)<\/loc>/g, "<loc>\n\t$1\n\t</loc>");
  const publish = (clock, files) => {
    const head = { capability: "resourcelist", at: time(clock), completed: time(clock + 1) };
    const parts = Object.entries(files).map(([path, body], n) => {
      const links = [{ rel: "describedBy", href: at(`${path}.json`) }];
      routes.set(path, body);
      routes.set(`/resourcelist_${n}.xml`, spaced(urlset(head, [{ loc: at(path), hash: `md5:${md5(body)}`, links }])));
      return { loc: at(`/resourcelist_${n}.xml`), at: head.at };
    });
    routes.set("/resourcelist-index.xml", spaced(sitemapindex(head, parts)));
    return files;
  };
  routes.set(
    "/capabilitylist.xml",
    spaced(pointers(at, "capabilitylist", { "/resourcelist-index.xml": "resourcelist" })),
  );
  await mirrors(publish(0, { [`${LONG}.pdf`]: "one", [`${LONG}2.pdf`]: "two" }), { url: at("/capabilitylist.xml") });
  await mirrors(publish(9, { [`${LONG}.pdf`]: "ONE", [`${LONG}3.pdf`]: "three" }));
  expect((await collect(ls({ dir }))).map(({ links }) => links[0].rel)).toEqual(["describedby", "describedby"]);
  await rests();
  await auditsClean();
});

const tarXz = (members) => xz(tar(members));

test.each([
  ["zip", "application/zip", zip],
  ["tar.xz", "application/x-xz", tarXz],
])("a Change List of %s packages, out of order and overlapping, is applied in order", async (ending, type, pack) => {
  const { routes, at, mirrors, rests, auditsClean } = await imitation();
  const packages = [];
  const publish = (from, until, files, slash) => {
    const path = `/packages/${time(from)}.${ending}`;
    const entries = Object.entries(files).map(([loc, body], n) => ({
      loc: `\n  ${at(loc)}\n`,
      change: "created",
      datetime: zoneless(until - 1),
      hash: `md5:${md5(body)}`,
      path: `${slash}srv/export/${n}`,
      links: [{ rel: "describedBy", href: at("/about") }],
    }));
    const members = Object.values(files).map((body, n) => ({ name: `srv/export/${n}`, body }));
    routes.set(
      path,
      pack([{ name: "manifest.xml", body: urlset({ capability: "changedump-manifest" }, entries) }, ...members]),
    );
    packages.unshift({ loc: at(path), type, from: zoneless(from), until: zoneless(until) });
    routes.set("/changelist.xml", urlset({ capability: "changelist", from: zoneless(15) }, packages));
  };
  publish(0, 20, { "/data/1": "old", [LONG]: "long" }, "/");
  publish(10, 30, { "/data/1": "new" }, "");
  const first = await mirrors({ "/data/1": "new", [LONG]: "long" }, { url: at("/changelist.xml") });
  expect(first.warnings.filter(({ message }) => /UTC/.test(message))).toMatchObject([
    { count: expect.toSatisfy((n) => n > 1) },
  ]);
  publish(30, 40, { "/data/2": "two" }, "/");
  expect((await mirrors({ "/data/1": "new", "/data/2": "two", [LONG]: "long" })).packages).toHaveLength(1);
  // A week's package, and one for a day within it.
  publish(40, 90, { "/data/2": "the week's last" }, "");
  publish(50, 60, { "/data/2": "that day's" }, "");
  await mirrors({ "/data/1": "new", "/data/2": "the week's last", [LONG]: "long" });
  await rests();
  await auditsClean();
});

test("a dry run gives the cost of a tar.xz package of 8 GB, and does not download it", async () => {
  const { server, routes, at, run } = await imitation();
  const url = at("/2024-01-01T00:00:00.tar.xz");
  const entry = { loc: url, type: "application/x-xz", length: 8e9, from: zoneless(0), until: zoneless(9) };
  routes.set("/changelist.xml", urlset({ capability: "changelist" }, [entry]));
  expect((await run({ url: at("/changelist.xml"), dryRun: true })).packages).toEqual([{ url, length: 8e9 }]);
  expect(server.takePaths()).toEqual(["/changelist.xml"]);
});

test.each([
  ["manifest.xml", ""],
  ["manifest_.xml", "/data/remote/core/resync/tmp"],
])("the full dump: a tar.xz with a tar.xz for each provider, and %s in each", async (name, prefix) => {
  const { routes, at, mirrors, rests, auditsClean } = await imitation();
  const publish = (clock, providers) => {
    const head = { capability: "resourcedump-manifest", at: zoneless(clock) };
    const inner = providers.map((files, provider) => {
      // The providers' packages use the same names.
      const members = Object.values(files).map((body, n) => ({ name: `./${n}a/f/${n}.json`, body }));
      const entries = Object.entries(files).map(([loc, body], n) => ({
        loc: at(loc),
        hash: `md5:${md5(body)}`,
        path: `${prefix}/${n}a/f/${n}.json`,
      }));
      return { name: `resync/${provider}.tar.xz`, body: tarXz([...members, { name, body: urlset(head, entries) }]) };
    });
    routes.set("/dump.tar.xz", tarXz(inner));
    const entry = { loc: at("/dump.tar.xz"), type: "application/x-xz" };
    routes.set("/resourcedump.xml", urlset({ ...head, capability: "resourcedump" }, [entry]));
    return Object.assign({}, ...providers);
  };
  await mirrors(publish(0, [{ "/1": "one", [LONG]: "long" }, { "/2": "two" }]), { url: at("/resourcedump.xml") });
  await rests();
  await mirrors(publish(50, [{ "/1": "ONE" }, { "/2": "two", "/3": "three" }]));
  await auditsClean();
});

test("a Change List whose URL holds the time of the last sync stays one source", async () => {
  const { server, routes, at, dir, run, mirrors, auditsClean } = await imitation();
  const since = (clock, files) => {
    const path = `/changelist/${Date.parse(time(clock))}/changelist.xml`;
    const entries = Object.entries(files).map(([loc, body]) => {
      if (body) routes.set(loc, body);
      else routes.delete(loc);
      return { loc: at(loc), lastmod: time(clock + 5), change: body ? "updated" : "deleted" };
    });
    routes.set(path, urlset({ capability: "changelist", from: time(clock), until: time(clock + 10) }, entries));
    return { url: at(path) };
  };
  const first = await mirrors({ "/1": "one", "/2": "two" }, since(0, { "/1": "one", "/2": "two" }));
  expect(warning(first, "partial-copy")).toBeDefined();
  await mirrors({ "/2": "two", "/3": "three" }, since(10, { "/1": null, "/3": "three" }));
  const last = since(20, { "/2": null });
  await mirrors({ "/3": "three" }, last);
  await mirrors({ "/3": "three" });
  expect(server.takePaths().map(at)).toEqual([last.url]);
  await auditsClean();
  expect((await run(since(50, { "/4": "four" }))).failures).toMatchObject([{ code: "gap" }]);
  expect((await status({ dir })).sources).toHaveLength(1);
});
