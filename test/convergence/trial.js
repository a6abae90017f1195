import { accessSync, constants, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "vitest";
import { audit, ls, sync } from "../../dist/index.js";
import { collect, readTree } from "../support/mirror.js";

function fastDirectory() {
  try {
    accessSync("/dev/shm", constants.W_OK);
    return "/dev/shm";
  } catch {
    return tmpdir();
  }
}

/** A mirror of a model Source, and the runs on it. `act` makes the model take a step. */
export class Trial {
  dir = mkdtempSync(join(fastDirectory(), "rsmirror-test-"));
  /** What each run did, for the message of a failure. */
  runs = "";
  #model;
  #act;
  #orphans = new Set();

  constructor(model, act) {
    this.#model = model;
    this.#act = act;
  }

  /** With `more.repair` the run is an audit. */
  async sync(more = {}) {
    // Few files make any absence a large share, which the guard would hold back.
    const options = { dir: this.dir, retries: 0, maxDelete: "100%", ...more };
    // Only a sync can tell a mirror that its source has a new URL.
    return this.#note(await (more.repair ? audit(options) : sync({ ...options, url: this.#model.entryPoint })));
  }

  /** `during` holds `[request, what]`: a step, the name of a fault, or "interrupt". It may end in any orderly way. */
  async troubledSync(during = [], more = {}) {
    const controller = new AbortController();
    let requests = 0;
    this.#model.onRequest = () => {
      const now = during.filter(([request]) => request === requests).map(([, what]) => what);
      requests++;
      for (const step of now.filter(Array.isArray)) this.#act(step);
      if (now.includes("interrupt")) controller.abort();
      return now.find((what) => typeof what === "string" && what !== "interrupt");
    };
    try {
      return await this.sync({ ...more, signal: controller.signal });
    } catch (error) {
      if (error.name !== "RsmirrorError" || ["internal", "usage"].includes(error.code)) throw error;
      return this.#note({ error: error.message });
    } finally {
      this.#model.onRequest = undefined;
    }
  }

  /** The files become orphans: those that the Source then no longer lists are not ours to delete, and stay. */
  loseState() {
    rmSync(join(this.dir, ".rsmirror/state"), { recursive: true, force: true });
    for (const path of Object.keys(readTree(this.dir))) this.#orphans.add(path);
  }

  /** The `url`, `path` and `text` of each recorded file. The tree must have those files and no others. */
  async held() {
    const { dir } = this;
    const records = await collect(ls({ dir }));
    for (const path of Object.keys(readTree(dir))) {
      if (this.#orphans.has(path) && !records.some((record) => record.path === path)) rmSync(join(dir, path));
    }
    const tree = readTree(dir);
    expect(Object.keys(tree).sort(), this.runs).toEqual(records.map(({ path }) => path).sort());
    return records.map(({ url, path }) => ({ url, path, text: tree[path] }));
  }

  async expectCleanAudit() {
    const { ok, findings, failures } = await audit({ dir: this.dir, retries: 0 });
    expect({ ok, findings, failures }, this.runs).toEqual({ ok: true, findings: [], failures: [] });
  }

  async close() {
    await this.#model.close();
    rmSync(this.dir, { recursive: true, force: true });
  }

  #note(outcome) {
    const { sets, error, failures } = outcome;
    const requests = this.#model.takeRequests().map(({ path, status }) => `${path.slice(0, 30)} ${status}`);
    this.runs += `${JSON.stringify([error ?? sets?.map(({ reason }) => reason), failures, requests.join(", ")])}\n`;
    return outcome;
  }
}
