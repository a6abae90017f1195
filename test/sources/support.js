import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { audit, ls, sync } from "../../dist/index.js";
import { collect, readTree, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { urlset } from "../support/xml.js";

export const DAY = 86_400;

/** A server and a mirror of it. `options` go with every run. */
export async function imitation(options = {}) {
  const server = await Server.start();
  const dir = tempDir();
  const run = (more) => sync({ dir, retries: 0, ...options, ...more });
  const held = async () => {
    const tree = readTree(dir);
    const records = await collect(ls({ dir }));
    expect(Object.keys(tree)).toHaveLength(records.length);
    return Object.fromEntries(records.map(({ url, path }) => [url.replace(server.url, ""), tree[path]]));
  };
  /** Syncs, which must succeed and leave these files, by their paths at the Source. */
  const mirrors = async (files, more) => {
    server.takeRequests();
    const result = await run(more);
    expect(result).toMatchObject({ ok: true, failures: [] });
    expect(await held()).toEqual(files);
    return result;
  };
  return {
    server,
    routes: server.routes,
    dir,
    run,
    held,
    at: (path) => server.url + path,
    mirrors,
    /** Syncs with nothing new at the Source, which must cost no resource or package and change nothing. */
    async rests(more) {
      const files = await held();
      const result = await mirrors(files, more);
      expect(result).toMatchObject({ created: 0, updated: 0, deleted: 0, packages: [] });
      const paths = server.takePaths();
      expect(paths.filter((path) => path in files || path.endsWith(".zip"))).toEqual([]);
      return paths;
    },
    /** Loses the state and syncs. Resolves to the paths of the held resources that were sent again. */
    async rebuild() {
      const files = await held();
      rmSync(join(dir, ".rsmirror/state"), { recursive: true });
      await mirrors(files);
      return server.takeRequests().flatMap(({ path, status }) => (path in files && status !== 304 ? [path] : []));
    },
    async auditsClean() {
      const result = await audit({ dir, retries: 0, ...options });
      expect(result).toMatchObject({ ok: true, findings: [], failures: [] });
      return result;
    },
  };
}

export const warning = ({ warnings }, wanted) => warnings.find(({ code }) => code === wanted);

/** A document whose entries point at others: `paths` maps each path to its capability. */
export const pointers = (at, capability, paths, head) =>
  urlset(
    { capability, ...head },
    Object.entries(paths).map(([path, kind]) => ({ loc: at(path), capability: kind })),
  );
