import { expect, test } from "vitest";
import { sync } from "../../dist/index.js";
import { commit } from "../../dist/mirror/commit.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { readTree, tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
import { urlset } from "../support/xml.js";

test.each([
  ["a removal", { kind: "remove" }],
  ["a change of sets", { kind: "amend", changes: { sets: [] } }],
])("%s that was decided before another source listed the resource leaves it to that one", async (_, operation) => {
  const source = await Source.of({ "/shared": "shared" });
  source.routes.set("/other.xml", urlset({}, [source.entry("/shared", source.resources.get("/shared"))]));
  const dir = tempDir();
  for (const url of [source.url, `${source.url}/other.xml`]) await sync({ url, dir });
  const url = `${source.url}/shared`;
  await Mirror.use({ dir }, { mode: "write" }, async (mirror) => {
    const [first, second] = mirror.state.sets.values();
    await commit(mirror, [{ url, source: first.source, ...operation }]);
    expect(mirror.state.resource(url).sets).toEqual([second.id]);
  });
  expect(readTree(dir)).toEqual(source.files());
});
