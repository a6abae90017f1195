import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { CODES, INTERNAL_CODES, TOLERABLE_CODES } from "../../dist/core/codes.js";

const ROOT = new URL("../../", import.meta.url);
const read = (path) => readFileSync(new URL(path, ROOT), "utf8");
const matches = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);

const page = read("docs/troubleshooting.md");
const source = readdirSync(new URL("src", ROOT), { recursive: true })
  .filter((path) => path.endsWith(".ts") && path !== "core/codes.ts")
  .map((path) => read(`src/${path}`))
  .join("\n");

/** Codes that the source puts together, by the start of their template. */
const TEMPLATES = {
  "`no-$": ["no-published", "no-title", "no-summary"],
  "`missing-$": ["missing-at", "missing-from"],
  "`invalid-$": ["invalid-length", "invalid-pri"],
};

const isNumbered = (code) => /^(http|sushi)-(\d+|N)$/.test(code);
const isUnknown = (code) => !CODES.includes(code) && !isNumbered(code);

function rowsUnder(heading) {
  const level = heading.split(" ")[0];
  const section = page.split(`\n${heading}\n`)[1].split(`\n${level} `)[0];
  return matches(section, /^\| (`.*) \|$/gm).map((row) => {
    const [codes, cause, action] = row.split(" | ");
    return { codes: matches(codes, /`(.+?)`/g), cause, action };
  });
}

const listedIn = (rows) => rows.flatMap(({ codes }) => codes).filter((code) => !isNumbered(code));

test("every code has exactly one row, with a cause and an action", () => {
  const rows = rowsUnder("## Codes");
  expect(listedIn(rows).sort()).toEqual([...CODES].sort());
  expect(new Set(CODES).size).toBe(CODES.length);
  expect(rows.flatMap(({ codes }) => codes)).toEqual(expect.arrayContaining(["http-N", "sushi-N"]));
  expect(rows.filter(({ cause = "", action = "" }) => !/\w/.test(cause) || !/\w/.test(action))).toEqual([]);
});

test("the failed requests are those that --tolerate accepts", () => {
  expect(listedIn(rowsUnder("### Failed requests")).sort()).toEqual([...TOLERABLE_CODES].sort());
});

test("the text names no code that does not exist", () => {
  expect(matches(page, /`([a-z]+(?:-[a-z0-9]+)+)`/g).filter(isUnknown)).toEqual([]);
});

test("every listed code is used in the source", () => {
  const built = Object.entries(TEMPLATES).flatMap(([template, codes]) => (source.includes(template) ? codes : []));
  const isUnused = (code) => !source.includes(`"${code}"`) && !source.includes(`[${code}] `) && !built.includes(code);
  expect([...CODES, ...INTERNAL_CODES].filter(isUnused)).toEqual([]);
});

test("every code that begins a message is listed", () => {
  const written = matches(source, /["`](?:failed: )?\[(?!options)([a-z][a-z0-9-]*)\] /g);
  expect(written).toContain("not-republished");
  expect(written.filter(isUnknown)).toEqual([]);
});

// The compiler cannot refuse these where they go straight into a public result, whose `code` is any string.
test("every code that the source writes into an object is listed", () => {
  const written = matches(source, /\bcode: "([a-z][a-z0-9-]*)"/g);
  expect(written).toContain("out-of-time");
  expect(written.filter((code) => isUnknown(code) && !INTERNAL_CODES.includes(code))).toEqual([]);
});
