import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { tempDir } from "../support/mirror.js";
import { Source } from "../support/source.js";

/** A Source that answers only to `authorization`, which a test may change. */
export class PrivateSource extends Source {
  lookUp(path) {
    return (request) => (request.headers.authorization === this.authorization ? super.lookUp(path) : { status: 401 });
  }
}

export const privateSource = (authorization, files = { "/a": "a" }) => PrivateSource.of(files, { authorization });

/** The Authorization headers that a source has had since the last call. */
export const sent = (source) => [...new Set(source.takeRequests().map(({ headers }) => headers.authorization))];

export const table = ({ url }, ...lines) => ["[[source]]", `url = "${url}"`, ...lines].join("\n");

/** A folder with a configuration file, which `configure` writes, and the place for a mirror. */
export function site(files = {}) {
  const folder = tempDir();
  const write = (name, content) => writeFileSync(join(folder, name), content);
  for (const [name, content] of Object.entries(files)) write(name, content);
  const options = { dir: join(folder, "mirror"), config: join(folder, "rsmirror.toml") };
  const configure = (...parts) => write("rsmirror.toml", `${parts.join("\n")}\n`);
  return { folder, write, configure, options, ...options };
}
