// Checks that imports point down, and that no folders import each other, directly or by way of others.
// The graph is the compiler's own, so imports of types and dynamic imports count. Biome finds cycles of files only.
import { execFileSync } from "node:child_process";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";

/** From the top down: each may import only from those after it. Whatever lies directly in src/ must be named. */
const LAYERS = {
  src: "cli index.ts config nightly serve usage report audit export query inspect sync protocols mirror http formats core".split(
    " ",
  ),
  "src/sync": ["links", "packages", "transfer", "plan"],
};

const TSC = fileURLToPath(new URL("../node_modules/.bin/tsc", import.meta.url));

function readImports(cwd) {
  const args = ["--explainFiles", "--listFilesOnly", "--locale", "en"];
  const imports = [];
  let to;
  for (const line of execFileSync(TSC, args, { cwd, encoding: "utf8", maxBuffer: 2 ** 28 }).split("\n")) {
    if (/^\S/.test(line)) to = line.trim();
    const from = /^\s+Imported via .* from file '(src\/[^']+)'/.exec(line)?.[1];
    if (from && to.startsWith("src/")) imports.push({ from, to });
  }
  if (imports.length === 0) throw new Error("Found no import in what tsc --explainFiles prints. Has its form changed?");
  return imports;
}

/** An import as an edge between two parts of the deepest folder that holds both files. A folder's own files are one part. */
function edgeOf({ from, to }) {
  let parent = dirname(from);
  while (!to.startsWith(`${parent}/`)) parent = dirname(parent);
  const partOf = (file) => {
    const [name, ...rest] = file.slice(parent.length + 1).split("/");
    return rest.length > 0 || parent === "src" ? `${parent}/${name}` : parent;
  };
  return { from, to, parent, tail: partOf(from), head: partOf(to) };
}

function layerFault({ parent, tail, head }) {
  const [above, below] = [tail, head].map((part) => LAYERS[parent]?.indexOf(part.slice(parent.length + 1)) ?? -1);
  if (above >= 0 && below >= 0) return above > below ? `${tail} is below ${head}` : undefined;
  return parent === "src" ? `${above < 0 ? tail : head} has no place in LAYERS of scripts/check-imports.js` : undefined;
}

function cycleFault({ parent, tail, head }, edges) {
  const paths = new Map([[head, [tail, head]]]);
  for (const [part, path] of paths) {
    if (part === tail) return `folders import each other: ${path.join(" -> ")}`;
    for (const edge of edges) {
      if (edge.parent === parent && edge.tail === part && !paths.has(edge.head))
        paths.set(edge.head, [...path, edge.head]);
    }
  }
  return undefined;
}

const edges = readImports(resolve(process.argv[2] ?? fileURLToPath(new URL("..", import.meta.url))))
  .map(edgeOf)
  .filter(({ tail, head }) => tail !== head);
const downward = edges.filter((edge) => !layerFault(edge));
const faults = new Set();
for (const edge of edges) {
  const fault = layerFault(edge) ?? cycleFault(edge, downward);
  if (fault) faults.add(`${edge.from} imports ${edge.to}: ${fault}`);
}
for (const fault of faults) console.error(fault);
process.exitCode = faults.size > 0 ? 1 : 0;
