import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import PostalMime from "postal-mime";
import { SMTPServer } from "smtp-server";

/**
 * A real SMTP server on loopback. `mails` gets each message parsed, with its `recipients`, `user` and whether it came
 * `secure`ly. With `password`, it wants a login. Other `settings` are smtp-server's.
 */
export async function startSmtp({ password, ...settings } = {}) {
  const mails = [];
  const server = new SMTPServer({
    logger: false,
    disableReverseLookup: true,
    closeTimeout: 100,
    authOptional: password === undefined,
    onAuth: (login, _, done) =>
      login.password === password ? done(null, { user: login.username }) : done(new Error(`Not ${login.password}`)),
    async onData(stream, { envelope, user, secure }, done) {
      const recipients = envelope.rcptTo.map(({ address }) => address);
      const raw = await buffer(stream);
      mails.push({ ...(await PostalMime.parse(raw)), raw: String(raw), recipients, user, secure });
      done();
    },
    ...settings,
  });
  // A client that hangs up is no fault of the server's.
  server.on("error", () => {});
  await once(server.listen(0, "127.0.0.1"), "listening");
  const address = `127.0.0.1:${server.server.address().port}`;
  return { mails, address, url: `smtp://${address}`, close: () => new Promise((resolve) => server.close(resolve)) };
}

/** The page that came with a mail. */
export const attachedPage = ({ attachments }) => Buffer.from(attachments[0].content).toString();
