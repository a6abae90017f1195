import { existsSync, readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";

const ROOT = new URL("../../", import.meta.url);

const PAGES = [
  ...readdirSync(ROOT),
  ...["docs", "deploy"].flatMap((folder) =>
    readdirSync(new URL(folder, ROOT), { recursive: true }).map((name) => `${folder}/${name}`),
  ),
].filter((path) => path.endsWith(".md"));

const withoutBlocks = (text) => text.replace(/^ *```[\s\S]*?^ *```/gm, "");

/** As GitHub makes them: a repeated heading gets a number. */
function anchorsOf(text) {
  const seen = new Map();
  return [...withoutBlocks(text).matchAll(/^#+ (.*)/gm)].map(([, heading]) => {
    const anchor = heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-");
    const count = seen.get(anchor) ?? 0;
    seen.set(anchor, count + 1);
    return count > 0 ? `${anchor}-${count}` : anchor;
  });
}

function brokenLinks(page, text) {
  const links = [...withoutBlocks(text).matchAll(/\]\(([^)\s]+)\)/g)].map(([, link]) => link);
  return links.filter((link) => {
    const target = new URL(link, new URL(page, ROOT));
    if (target.protocol !== "file:") return false;
    if (!existsSync(target)) return true;
    return target.hash !== "" && !anchorsOf(readFileSync(target, "utf8")).includes(target.hash.slice(1));
  });
}

test("every relative link in the Markdown files leads to a file, and to a heading if it names one", () => {
  expect(PAGES).toContain("docs/reference/commands.md");
  const broken = PAGES.flatMap((page) =>
    brokenLinks(page, readFileSync(new URL(page, ROOT), "utf8")).map((link) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});

test("a missing file and a missing heading are both noticed", () => {
  const text = "[a](gone.md) [b](reference/commands.md#gone) [c](reference/commands.md#sync) [d](https://example.org/)";
  expect(brokenLinks("docs/page.md", text)).toEqual(["gone.md", "reference/commands.md#gone"]);
});
