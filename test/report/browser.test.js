import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { audit } from "../../dist/index.js";
import { writeReports } from "../../dist/report/write.js";
import { mirrored, rot, tool } from "../audit/support.js";
import { tempDir } from "../support/mirror.js";
import { md5 } from "../support/xml.js";

const executablePath = tool("chromium");
const MARKUP = '<img src=x onerror="document.title=1">';

describe.skipIf(!executablePath)("the HTML report in Chromium", () => {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath });
  });
  afterAll(() => browser?.close());

  /** `noise` collects errors and any request beyond the page itself. */
  async function open(file, options) {
    const page = await browser.newPage(options);
    onTestFinished(() => page.close());
    const url = pathToFileURL(file).href;
    const noise = [];
    page.on("request", (request) => request.url() !== url && noise.push(request.url()));
    page.on("console", (message) => noise.push(message.text()));
    page.on("pageerror", (error) => noise.push(error.message));
    await page.goto(url);
    return { page, noise };
  }

  test("gives the verdict first, fits wide and narrow, and needs no script", async () => {
    const { dir, at } = await mirrored();
    const [clean, damaged] = ["clean", "damaged"].map((name) => join(tempDir(), `${name}.html`));
    await audit({ dir, report: [clean] });
    rot(at("/abs/1"));
    writeFileSync(join(dir, MARKUP + "x".repeat(200)), "");
    await audit({ dir, report: [damaged] });
    for (const width of [1280, 340]) {
      for (const [file, verdict] of [
        [clean, "Complete and intact"],
        [damaged, "Damaged"],
      ]) {
        const { page, noise } = await open(file, { viewport: { width, height: 600 }, javaScriptEnabled: false });
        expect(await page.locator("main > :first-child h1").innerText()).toContain(verdict);
        expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);
        expect((await page.locator(".bar i.created").boundingBox()).height).toBeGreaterThan(50);
        expect(noise).toEqual([]);
        if (file === clean) continue;
        const findings = await page.locator("#findings").innerText();
        for (const text of [md5("abstract"), md5("Abstract"), MARKUP]) expect(findings).toContain(text);
        expect(await page.locator("img").count()).toBe(0);
      }
    }
  });

  test("pages through and searches 100,000 findings", async () => {
    const { dir } = await mirrored();
    const [json, html] = ["json", "html"].map((format) => join(tempDir(), `night.${format}`));
    await audit({ dir, report: [json] });
    const counts = { ok: false, found: 100_000, remaining: 100_000, corrupt: 99_999, extra: 1 };
    const rows = Array.from({ length: 99_999 }, (_, n) => ({
      kind: "corrupt",
      url: `https://example.org/pdf/${n}.pdf`,
      path: `example.org/pdf/${n}.pdf`,
      expected: `md5:${md5(`a${n}`)}`,
      actual: `md5:${md5(`b${n}`)}`,
    }));
    rows.push({ kind: "extra", url: null, path: `</script>${MARKUP}`, expected: null, actual: "0 bytes" });
    await writeReports([html], { ...JSON.parse(readFileSync(json, "utf8")), ...counts }, rows);
    expect(readFileSync(html).length).toBeLessThan(8_000_000);

    const { page, noise } = await open(html);
    const shown = page.locator("#findings tbody tr");
    await page.getByRole("button", { name: "Next" }).click();
    expect(await page.locator("#range").innerText()).toBe("101–200 of 100,000");
    expect(await shown.count()).toBe(100);
    await page.getByLabel("Search").fill("/98765.PDF");
    expect(await shown.innerText()).toContain(md5("b98765"));
    await page.getByLabel("Search").fill("");
    await page.getByLabel("Kind").selectOption("extra");
    expect(await shown.innerText()).toContain(`</script>${MARKUP}`);
    expect(noise).toEqual([]);
  });
});
