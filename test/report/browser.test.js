import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { audit, nightly } from "../../dist/index.js";
import { writeReports } from "../../dist/report/write.js";
import { manyFiles, mirrored, rot, tool } from "../audit/support.js";
import { tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";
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

  test("a night has its findings under the verdict, then each source and what changed, wide and narrow", async () => {
    const [theses, preprints] = [await Source.of(manyFiles(3)), await Source.of(manyFiles(15))];
    const [dir, config] = [tempDir(), join(tempDir(), "rsmirror.toml")];
    const name = `${MARKUP}${"x".repeat(80)}`;
    writeFileSync(
      config,
      `[[source]]\nname = '${name}'\nurl = "${theses.url}"\n[[source]]\nname = "preprints"\nurl = "${preprints.url}"`,
    );
    const [good] = (await nightly({ dir, config, reports: tempDir() })).reports;
    rot(join(dir, theses.folder, "f/1"));
    preprints.delete("/f/2");
    const [bad] = (await nightly({ dir, config, reports: tempDir() })).reports;
    for (const width of [1280, 700, 340]) {
      const options = { viewport: { width, height: 700 }, javaScriptEnabled: false };
      const [calm, alarming] = [await open(good, options), await open(bad, options)];
      const shown = calm.page.locator("#changes li:visible");
      expect(await shown.count()).toBe(10);
      await calm.page.getByText("8 more").click();
      expect(await shown.count()).toBe(18);
      const { page } = alarming;
      expect(await page.locator("main > :nth-child(2)").innerText()).toMatch(/^Findings.*corrupt.*f\/1/s);
      expect((await page.locator("#findings .tag").first().boundingBox()).y).toBeLessThan(700);
      expect(await page.locator("#sources .name b").allInnerTexts()).toEqual([name, "preprints"]);
      expect(await page.locator(".verdict").allInnerTexts()).toEqual(["Damaged", "Complete and intact"]);
      expect(await page.locator("#changes li").innerText()).toMatch(/deleted.*f\/2/s);
      expect(await page.locator("#ages tr").last().innerText()).toMatch(/Damaged or gone\s+1/);
      for (const { page, noise } of [calm, alarming]) {
        expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);
        expect([noise, await page.locator("img").count()]).toEqual([[], 0]);
      }
    }
  }, 90_000);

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
