// Packages as the usual tools make them. A member is `{name, body}`.
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { tempDir } from "./mirror.js";

const pipe = (command, args, input, cwd) => execFileSync(command, args, { input, cwd, maxBuffer: 2 ** 30 });

export const gzip = (bytes) => pipe("gzip", [], bytes);
export const xz = (bytes, ...flags) => pipe("xz", ["-T1", "-0", ...flags], bytes);

/** By GNU tar. */
export function tar(members, ...flags) {
  const cwd = tempDir();
  for (const { name, body } of members) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), body);
  }
  return pipe("tar", ["-c", ...flags, "--null", "-T-"], members.map(({ name }) => name).join("\0"), cwd);
}

const TARFILE = `
import base64, io, json, sys, tarfile
with tarfile.open(fileobj=sys.stdout.buffer, mode="w|", format=getattr(tarfile, sys.argv[1]), encoding=sys.argv[2]) as tar:
    for member in json.loads(sys.stdin.buffer.read()):
        info, body = tarfile.TarInfo(member["name"]), base64.b64decode(member["body"])
        info.size, info.type, info.pax_headers = len(body), member.get("type", "0").encode(), member.get("pax", {})
        tar.addfile(info, io.BytesIO(body))
`;

/** By Python's tarfile, which writes any name. A member may have a `type` flag and `pax` records. */
export function tarfile(members, format = "PAX_FORMAT", encoding = "utf-8") {
  const input = members.map(({ body = "", ...rest }) => ({ ...rest, body: Buffer.from(body).toString("base64") }));
  return pipe("python3", ["-c", TARFILE, format, encoding], JSON.stringify(input));
}
