import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { tool } from "../audit/support.js";
import { Source } from "../support/source.js";
import { mirrorOf, served } from "./support.js";

const executablePath = tool("chromium");
const SCRIPT = '<script>document.documentElement.setAttribute("id", "ran")</script>';
const FILES = {
  "/page.html": `<!doctype html><p>Text</p>${SCRIPT}`,
  "/image.svg": `<svg xmlns="http://www.w3.org/2000/svg">${SCRIPT}</svg>`,
};

test.skipIf(!executablePath)("in Chromium, a script that runs at the Source does not run in our copy", async () => {
  const source = await Source.of(FILES);
  source.hooks.set("/page.html", { body: FILES["/page.html"], headers: { "content-type": "text/html" } });
  source.hooks.set("/image.svg", { body: FILES["/image.svg"], headers: { "content-type": "image/svg+xml" } });
  const server = await served(await mirrorOf(source));
  const browser = await chromium.launch({ executablePath });
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const visit = async (url) => {
    await page.goto(url);
    return page.evaluate(() => [document.documentElement.id, window.origin]);
  };
  for (const path of Object.keys(FILES)) {
    expect(await visit(source.url + path)).toEqual(["ran", source.url]);
    expect(await visit(`${server.url}files/${source.folder}${path}`)).toEqual(["", "null"]);
  }
});
