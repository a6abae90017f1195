import { join } from "node:path";
import { expect, test } from "vitest";
import { rsmirror, tempDir } from "../support/mirror.js";
import { playThreeNights } from "../support/three-nights.js";

test("over two private sources and an embargo, the mail is green, green, and red for a damaged file", async () => {
  const [settings, mirror] = [tempDir(), join(tempDir(), "mirror")];
  const config = join(settings, "rsmirror.toml");
  const night = async () => {
    const { code, stdout, stderr } = await rsmirror(["nightly", mirror, "--config", config, "--verbose"]);
    return { code, output: stdout + stderr };
  };
  const mails = await playThreeNights({ settings, mirror, reports: [tempDir()], night });
  expect(mails[2].text).toContain(`To repair: rsmirror audit --repair ${mirror} --config ${config}`);
}, 60_000);
