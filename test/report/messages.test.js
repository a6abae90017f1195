import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { nightly } from "../../dist/index.js";
import { Mirror } from "../../dist/mirror/mirror.js";
import { parseSmtp, tlsPolicy } from "../../dist/nightly/smtp-url.js";
import { mirrored, rot } from "../audit/support.js";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { attachedPage, startSmtp } from "../support/smtp.js";
import { gate } from "../support/system.js";

const HOOK = "/services/hush-path?x=hush-query";

async function listeners(settings) {
  const [chat, smtp] = [await Server.start(), await startSmtp(settings)];
  onTestFinished(smtp.close);
  const posts = [];
  chat.routes.set(HOOK, async (request) => {
    posts.push(JSON.parse(await text(request)));
    return "ok";
  });
  const options = { reports: tempDir(), webhook: chat.url + HOOK, mailTo: ["admin@example.org"], smtp: smtp.url };
  const flags = [
    "--reports",
    options.reports,
    "--webhook",
    options.webhook,
    "--mail-to",
    "admin@example.org",
    "--smtp",
    smtp.url,
  ];
  return { chat, smtp, posts, mails: smtp.mails, options, flags };
}

test("the webhook gets the verdict and the counts, and the mail the verdict and the report", async () => {
  const { dir, at } = await mirrored();
  const { chat, posts, mails, flags } = await listeners();
  const env = { RSMIRROR_TOKEN: "for-the-source" };
  expect((await rsmirror(["nightly", dir, ...flags, "--mail-to", "b@example.org, c@example.org"], { env })).code).toBe(
    0,
  );
  rot(at("/abs/1"));
  expect((await rsmirror(["nightly", dir, ...flags], { env })).code).toBe(3);
  expect(posts).toMatchObject([
    { ok: true, verdict: "Complete and intact", checked: 4, created: 0, text: expect.stringMatching(/^OK: /) },
    { ok: false, corrupt: 1, sources: [{ verdict: "Damaged" }], text: expect.stringContaining("abs/1") },
  ]);
  expect(chat.requests[0].headers["content-type"]).toBe("application/json");
  expect(chat.requests[0].headers.authorization).toBeUndefined();
  expect(mails).toMatchObject([
    { subject: `OK: Complete and intact (rsmirror ${dir})`, recipients: { length: 3 } },
    { subject: `PROBLEM: Damaged (rsmirror ${dir})`, text: expect.stringContaining("corrupt: ") },
  ]);
  expect(attachedPage(mails[1]).replaceAll("\r\n", "\n")).toBe(readFileSync(join(flags[1], "nightly.html"), "utf8"));
});

test("each can be limited to bad nights", async () => {
  const { dir, at } = await mirrored();
  const { posts, mails, options } = await listeners();
  await nightly({ dir, ...options, webhookWhen: "bad" });
  expect([posts.length, mails.length]).toEqual([0, 1]);
  await nightly({ dir, ...options, mailWhen: "bad" });
  expect([posts.length, mails.length]).toEqual([1, 1]);
  rot(at("/abs/1"));
  await nightly({ dir, ...options, webhookWhen: "bad", mailWhen: "bad" });
  expect([posts.length, mails.length]).toEqual([2, 2]);
});

test("both fire when the run fails, however it fails", async () => {
  const { source, dir, at } = await mirrored();
  const { posts, mails, flags } = await listeners();
  const code = async (...args) => (await rsmirror(["nightly", ...flags, "--retries", "0", ...args])).code;
  expect(await Mirror.use({ dir }, { mode: "write" }, () => code(dir))).toBe(4);
  expect(await code(join(tempDir(), "gone"))).toBe(1);
  expect(await code(dir, "--offline", "--repair")).toBe(2);
  expect(await code(dir, "--reports", join(at("/abs/1"), "reports"))).toBe(1);
  source.put("/new", "new");
  const held = gate(source, "/new");
  const running = rsmirror(["nightly", dir, ...flags]);
  await held.reached;
  running.child.kill("SIGTERM");
  expect((await running).code).toBe(143);
  const codes = ["locked", "not-a-mirror", "usage", "report-failed", "interrupted"];
  expect(posts).toMatchObject(codes.map((code) => ({ ok: false, error: { code } })));
  expect(mails.map(({ subject }) => /^PROBLEM: The nightly run (\w+)/.exec(subject)?.[1])).toEqual([
    ...Array(4).fill("failed"),
    "was",
  ]);
  expect(mails[1].text).toContain("is not a mirror");
}, 90_000);

test("a message that is not sent shows in the exit code, holds up no other, and gives no secret away", async () => {
  const { dir } = await mirrored();
  const { chat, smtp, posts, mails, options, flags } = await listeners({ password: "hush right" });
  const webhook = options.webhook.replace("//", "//bot:hush-login@");
  const night = (password) =>
    rsmirror([
      "nightly",
      dir,
      ...flags,
      "--webhook",
      webhook,
      "--smtp",
      `smtp://me:${password}@${smtp.address}`,
      "--verbose",
      "--json",
    ]);
  const noMail = await night("hush-wrong");
  expect([noMail.code, noMail.json.messages]).toMatchObject([1, [{ sent: true }, { kind: "mail", sent: false }]]);
  expect(noMail.stderr).toMatch(/Cannot send the mail through 127.*Check the user/);
  expect(chat.requests[0].headers.authorization).toBe(`Basic ${btoa("bot:hush-login")}`);
  chat.hooks.set(HOOK, { status: 403 });
  const noPost = await night("hush%20right");
  expect([noPost.code, noPost.json.messages]).toMatchObject([1, [{ kind: "webhook", sent: false }, { sent: true }]]);
  expect(noPost.stderr).toMatch(/Cannot post to the webhook at 127.*: HTTP 403 Forbidden/);
  chat.hooks.set(HOOK, { status: 307, headers: { location: `mailto:${HOOK}` } });
  const misled = await night("hush%20right");
  expect([misled.code, posts.length, mails.length]).toEqual([1, 1, 2]);
  const printed = [noMail, noPost, misled].map(({ stdout, stderr }) => stdout + stderr);
  expect(JSON.stringify([printed, readTree(options.reports), posts, mails.map(({ text }) => text)])).not.toContain(
    "hush",
  );
  expect(readFileSync(join(dir, ".rsmirror/state/data.mdb")).includes("hush")).toBe(false);
}, 60_000);

test("secrets can be named by file or variable, and one that is missing stops no sync", async () => {
  const { source, dir } = await mirrored();
  const { smtp, posts, mails, options } = await listeners({ password: "pässword" });
  const [password, hook] = ["password", "hook"].map((name) => join(tempDir(), name));
  writeFileSync(password, "\ufeffpässword\r\n");
  writeFileSync(hook, `${options.webhook}\n`);
  const flags = [
    "nightly",
    dir,
    "--reports",
    options.reports,
    "--mail-to",
    "a@example.org",
    "--smtp",
    `smtp://me%40example.org@${smtp.address}`,
  ];
  expect((await rsmirror([...flags, "--smtp-password-file", password, "--webhook-file", hook])).code).toBe(0);
  expect((await rsmirror([...flags, "--smtp-password-env", "P"], { env: { P: "pässword" } })).code).toBe(0);
  const mail = { user: "me@example.org", secure: true, from: { address: "me@example.org" } };
  expect([posts.length, mails]).toMatchObject([1, [mail, mail]]);
  source.put("/new", "new");
  const missing = await rsmirror([...flags, "--smtp-password-file", `${password}-gone`]);
  expect([missing.code, missing.stderr]).toEqual([1, expect.stringContaining("password-gone")]);
  expect(readTree(dir)).toEqual(source.files());
}, 60_000);

test("a passing fault is tried again, and a refused recipient is not sent", async () => {
  const { dir } = await mirrored();
  let connections = 0;
  const refusal = (responseCode) => Object.assign(new Error("No"), { responseCode });
  const { chat, posts, mails, options } = await listeners({
    onConnect: (_, done) => done(++connections === 1 ? refusal(421) : undefined),
    onRcptTo: ({ address }, _, done) => done(address.startsWith("gone") ? refusal(550) : undefined),
  });
  chat.failNext(HOOK, { status: 502 });
  expect(await nightly({ dir, ...options })).toMatchObject({ ok: true });
  const { ok, messages } = await nightly({ dir, ...options, mailTo: ["a@example.org", "gone@example.org"] });
  expect([ok, messages[1].error.message]).toEqual([false, expect.stringContaining("refused gone@example.org")]);
  expect([posts.length, mails.length, connections]).toEqual([2, 2, 3]);
});

test("servers that never answer are given up on", async () => {
  const { dir } = await mirrored();
  const { chat, options } = await listeners({ onConnect() {} });
  chat.hooks.set(HOOK, () => new Promise(() => {}));
  const { messages } = await nightly({ dir, ...options, retries: 0, timeout: 1000 });
  expect(messages).toMatchObject([{ sent: false }, { sent: false }]);
});

test("a password crosses a network only under verified TLS", async () => {
  const policy = (url) => tlsPolicy(parseSmtp(url));
  expect(policy("smtp://me@mail.example.org")).toEqual({ requireTLS: true, verify: true });
  expect(policy("smtp://me@127.example.org")).toEqual({ requireTLS: true, verify: true });
  expect(policy("smtp://me@[::1]")).toEqual({ requireTLS: false, verify: false });
  const { dir } = await mirrored();
  const { smtp, mails, options } = await listeners({ secure: true });
  const { messages } = await nightly({ dir, ...options, smtp: `smtps://${smtp.address}`, retries: 0 });
  expect([mails, messages[1].error.message]).toEqual([[], expect.stringContaining("NODE_EXTRA_CA_CERTS")]);
});

test("names stay text in a chat and in a mail, whose page has no script", async () => {
  const { dir } = await mirrored();
  const { posts, mails, options } = await listeners();
  writeFileSync(join(dir, "<!channel> @all [a](b)\nSubject: x"), "");
  for (let n = 0; n < 150; n++) writeFileSync(join(dir, `stray-${n}`), "");
  await nightly({ dir, ...options });
  expect(posts[0].text).toContain("channel");
  expect(posts[0].text).not.toMatch(/<!|@all|\]\(|\nSubject/);
  expect(mails[0].html).toContain("&#60;!channel&#62;");
  expect(attachedPage(mails[0])).toContain("the first 100 of 151");
  expect(attachedPage(mails[0])).not.toContain("<script");
});

test.each([
  [{ webhook: "hooks.example.org/hush" }, "not an http"],
  [{ webhookFile: "https://hooks.example.org/hush" }, "takes a path"],
  [{ mailTo: ["a@example.org"] }, "--smtp"],
  [{ smtp: "smtp://127.0.0.1:1" }, "--mail-to"],
  [{ mailTo: ["a@example.org"], smtp: "smtp://me:hush/hush@127.0.0.1:1" }, "--smtp must be"],
  [{ mailTo: ["a@example.org"], smtp: "smtp://127.0.0.1:1?sendmail=hush" }, "--smtp must be"],
  [{ mailTo: ["a@example.org"], smtp: "smtp://me@127.0.0.1:1" }, "--smtp-password-file"],
  [{ mailTo: ["a@example.org\nBcc: b@example.org"], smtp: "smtp://127.0.0.1:1" }, "not a mail address"],
  [{ reports: undefined }, "--reports"],
])("%j is wrong usage", async (options, words) => {
  const error = await nightly({ dir: tempDir(), reports: tempDir(), ...options }).catch((thrown) => thrown);
  expect([error.code, error.message]).toEqual(["usage", expect.stringContaining(words)]);
  expect(error.message).not.toContain("hush");
});

test.each([
  'webhook = "hooks.example.org/hush"',
  'webhook-file = "https://hooks.example.org/hush"',
  'smtp = "smtp://me:hush@127.0.0.1:1"',
  'smtp-password-env = "hush!"',
  'mail-to = "nobody"',
  'mail-when = "never"',
])("in the configuration file, %s is refused with its line", async (line) => {
  const config = join(tempDir(), "rsmirror.toml");
  writeFileSync(config, `reports = "reports"\n${line}\n`);
  const error = await nightly({ dir: tempDir(), config }).catch((thrown) => thrown);
  expect([error.code, error.message]).toEqual(["usage", expect.stringContaining("line 2")]);
  expect(error.message).not.toContain("hush");
});
