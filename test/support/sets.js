import { Server } from "./server.js";
import { md5, urlset } from "./xml.js";

/** A Source of several sets, each a Resource List. `sets` has the paths of each by its name; change it freely. */
export class Sets extends Server {
  sets = {};
  /** By path. A resource that is not here holds its own path. */
  bodies = {};

  static async of(sets) {
    return Object.assign(await this.start(), { sets });
  }

  setUrl(name) {
    return `${this.url}/${name}/capabilitylist.xml`;
  }

  lookUp(path) {
    const body = (name) => this.bodies[name] ?? name;
    if (path === "/.well-known/resourcesync") {
      const entries = Object.keys(this.sets).map((name) => ({ loc: this.setUrl(name), capability: "capabilitylist" }));
      return urlset({ capability: "description" }, entries);
    }
    const [, name, capability] = /^\/(\w+)\/(capabilitylist|resourcelist)\.xml$/.exec(path) ?? [];
    if (!this.sets[name]) return Object.values(this.sets).flat().includes(path) ? body(path) : super.lookUp(path);
    const entries =
      capability === "capabilitylist"
        ? [{ loc: `${this.url}/${name}/resourcelist.xml`, capability: "resourcelist" }]
        : this.sets[name].map((file) => ({ loc: this.url + file, hash: `md5:${md5(body(file))}` }));
    return urlset({ capability }, entries);
  }
}
