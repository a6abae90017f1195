// What an administrator sets up: one configuration file, secrets in files, and three sources, of which two are
// private and one has an item under embargo. It is played by a test, and in the container by its check.
import assert from "node:assert/strict";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { rot } from "../audit/support.js";
import { attachedPage, startSmtp } from "./smtp.js";
import { Source } from "./source.js";

const SECRETS = { theses: "hush-token", archive: "hush-password", smtp: "hush-smtp" };

class PrivateSource extends Source {
  handle(request, response) {
    if (request.headers.authorization === this.authorization) return super.handle(request, response);
    response.writeHead(401).end();
  }
}

async function sourceWith(authorization) {
  const source = await Object.assign(new PrivateSource(), { authorization }).listen();
  for (const number of [1, 2, 3]) source.put(`/pdf/${number}.pdf`, `paper ${number}`);
  return source;
}

/**
 * Writes `rsmirror.toml` and `secrets/` to the folder `settings`. `night` runs the command, and resolves to its `code`
 * and `output`. Its mirror is `mirror` here; `reports` is the same folder as this process and as the command see it.
 */
export async function playThreeNights({ settings, mirror, reports: [reports, reportsThere = reports], night }) {
  const theses = await sourceWith(`Bearer ${SECRETS.theses}`);
  const archive = await sourceWith(`Basic ${btoa(`library:${SECRETS.archive}`)}`);
  // It refuses any request that has credentials.
  const preprints = await sourceWith(undefined);
  const smtp = await startSmtp({ password: SECRETS.smtp });
  try {
    theses.put("/embargo/4.pdf", "not yet");
    theses.hooks.set("/embargo/4.pdf", { status: 403 });
    mkdirSync(join(settings, "secrets"), { recursive: true });
    for (const [name, secret] of Object.entries(SECRETS)) writeFileSync(join(settings, "secrets", name), `${secret}\n`);
    writeFileSync(
      join(settings, "rsmirror.toml"),
      `reports = "${reportsThere}"
mail-to = "admin@example.org"
smtp = "smtp://rsmirror@${smtp.address}"
smtp-password-file = "secrets/smtp"

[[source]]
name = "theses"
url = "${theses.url}/"
token-file = "secrets/theses"
tolerate = ["http-403:/embargo/**"]

[[source]]
name = "archive"
url = "${archive.url}/"
username = "library"
password-file = "secrets/archive"

[[source]]
name = "preprints"
url = "${preprints.url}/"
`,
    );
    const read = (format) => readFileSync(join(reports, `nightly.${format}`), "utf8");
    const play = async (code, subject, verdicts) => {
      const before = smtp.mails.length;
      const ended = await night();
      assert.equal(ended.code, code, ended.output);
      const [mail, ...more] = smtp.mails.slice(before);
      assert.equal(more.length, 0);
      assert.match(mail.subject, subject);
      const page = attachedPage(mail);
      assert.match(page, code === 0 ? /<header class="good">/ : /<header class="bad">/);
      assert.deepEqual(page.match(/(?<=class="verdict )\w+/g), verdicts);
      assert.match(page, /<section id="tolerated">.*embargo\/4\.pdf.*since \d{4}-\d\d-\d\d/s);
      assert.match(read("prom"), /^rsmirror_tolerated_since_timestamp_seconds\{.*name="theses"\} \d{10}/m);
      assert.doesNotMatch([ended.output, mail.text, page, read("json"), read("prom")].join(), /hush/);
      return mail.text;
    };

    assert.match(await play(0, /^OK: /, ["good", "good", "good"]), /9 files checked, 9 intact\. 9 created/);
    archive.put("/pdf/1.pdf", "revised");
    preprints.put("/pdf/4.pdf", "paper 4");
    assert.match(await play(0, /^OK: /, ["good", "good", "good"]), /1 created, 1 updated/);
    rot(join(mirror, archive.folder, "pdf/2.pdf"));
    assert.match(
      await play(3, /^PROBLEM: Damaged/, ["good", "bad", "good"]),
      /corrupt: .*pdf\/2\.pdf.*archive: Damaged/s,
    );
    return smtp.mails;
  } finally {
    await Promise.all([theses, archive, preprints, smtp].map((server) => server.close()));
  }
}
