// Imitations of repository software, each with the habits that make it hard to mirror.
import { randomUUID } from "node:crypto";
import { readTree, rsmirror, tempDir } from "../support/mirror.js";
import { Server } from "../support/server.js";
import { digest, md5, sitemapindex, time, urlset } from "../support/xml.js";

const DAY = 86_400_000;
const header = (links) =>
  links.map(({ href, rel, type }) => `<${href}> ; rel="${rel}"${type ? ` ; type="${type}"` : ""}`).join(" , ");
const elements = (links) =>
  links.map(({ href, rel, type }) => `<link href="${href}" rel="${rel}"${type ? ` type="${type}"` : ""}>`).join("");
const page = (title, head, body, headers) => ({
  body: `<!DOCTYPE html><html><head><title>${title}</title>${head}</head><body>${body}</body></html>`,
  headers: { "content-type": "text/html; charset=utf-8", ...headers },
});
const redirect = (location) => ({ status: 302, headers: { location } });
const LOGIN_FORM = '<form><input name="user"><input type="password"></form>';

function jsonLinkset(anchor, links, more = []) {
  const context = { anchor };
  for (const { rel, ...target } of links) context[rel] = [...(context[rel] ?? []), target];
  return { linkset: [context, ...more] };
}

class Repository extends Server {
  /** By number: `{title, abstract, files, lastmod}`. A file is `{id, name, body, restricted}`. */
  records = new Map();
  clock = 0;
  /** How far the command's clock is ahead. */
  days = 0;
  dir = tempDir();
  #files = 0;

  /** Starts one with `count` records of one file each. */
  static async of(count) {
    const repository = await this.start();
    for (let n = 1; n <= count; n++) repository.add(n, 1);
    return repository;
  }

  add(n, files, more) {
    const record = { n, title: `Work ${n}`, abstract: `What work ${n} is about.`, files: [] };
    this.records.set(n, record);
    for (let count = 0; count < files; count++) this.attach(n, more);
    return this.edit(n);
  }

  attach(n, more) {
    const id = ++this.#files;
    const file = { id, name: `paper-${id}.pdf`, body: `%PDF file ${id}`, ...more };
    this.edit(n).files.push(file);
    return file;
  }

  edit(n, changes) {
    return Object.assign(this.records.get(n), { lastmod: time(++this.clock * 86_400), ...changes });
  }

  file(id) {
    return [...this.records.values()].flatMap(({ files }) => files).find((file) => file.id === Number(id));
  }

  /** The first of `answers()` whose pattern matches gives the answer, or 404. */
  lookUp(path) {
    return (request) => {
      for (const [pattern, answer] of this.answers()) {
        const match = pattern.exec(path);
        if (match) return answer(request, ...match.slice(1)) ?? { status: 404 };
      }
      return { status: 404 };
    };
  }

  ofRecord(answer) {
    return (request, n, ...rest) =>
      this.records.has(Number(n)) ? answer(this.records.get(Number(n)), request, ...rest) : undefined;
  }

  /** Runs the built command with its clock set `days` ahead. */
  command(...args) {
    const shift = `const now=Date.now;Date.now=()=>now()+${this.days * DAY}`;
    return rsmirror(args, { env: { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(shift)}` } });
  }

  /** One night's sync. `asked` has a line for each request but those that find and read the sitemap. */
  async night(...args) {
    this.days++;
    this.takeRequests();
    const { code, json } = await this.command("sync", this.url, this.dir, "--retries", "0", "--json", ...args);
    const requests = this.takeRequests().filter(
      ({ path }) => !/^\/(repo\/)?$|sitemap|robots|well-known|list\.xml/.test(path),
    );
    return { code, ...json, asked: requests.map(({ path, status }) => `${path} ${status}`).sort(), requests };
  }

  /** The bodies of the files that the mirror has, and of those that it should have. */
  held() {
    return Object.values(readTree(this.dir))
      .filter((body) => !body.startsWith("<!DOCTYPE") && !body.startsWith("meta "))
      .sort();
  }

  open() {
    const files = [...this.records.values()].flatMap(({ files }) => files.filter(({ restricted }) => !restricted));
    return [...new Set(files.map(({ body }) => body))].sort();
  }
}

export class DSpace extends Repository {
  /** Older releases put every file into the header. */
  maxInPage = 9;
  views = 0;

  links({ n, files }) {
    return [
      { rel: "cite-as", href: `https://hdl.example/123/${n}` },
      {
        rel: "describedby",
        href: `${this.url}/signposting/describedby/${n}`,
        type: "application/vnd.datacite.datacite+xml",
      },
      ...files.map(({ id }) => ({
        rel: "item",
        href: `${this.url}/bitstreams/${id}/download`,
        type: "application/pdf",
      })),
    ];
  }

  itemPage(record) {
    const { n, title, abstract, files } = record;
    const linksets = [
      { rel: "linkset", href: `${this.url}/signposting/linksets/${n}`, type: "application/linkset" },
      { rel: "linkset", href: `${this.url}/signposting/linksets/${n}/json`, type: "application/linkset+json" },
    ];
    const links = [...(files.length > this.maxInPage ? [] : this.links(record)), ...linksets];
    const state = `<script id="state">{"token":"${randomUUID()}"}</script>`;
    const body = `${LOGIN_FORM}<p>${abstract} Seen ${++this.views} times</p>${state}`;
    return page(title, `<meta name="citation_title" content="${title}">${elements(links)}`, body, {
      link: header(links),
    });
  }

  answers() {
    const anchor = (n) => `${this.url}/items/${n}`;
    const paths = ["/communities/1", "/collections/1", ...[...this.records.keys()].map((n) => `/items/${n}`)];
    const content = (_, id) => {
      const { name, body, cover } = this.file(id);
      // With a cover page, the ETag is the checksum of other bytes.
      const headers = { etag: `"${md5(cover ? `stored ${body}` : body)}"`, "content-type": "application/pdf" };
      return { body, headers: { ...headers, "content-disposition": `inline;filename="${name}"` } };
    };
    const download = (_, id) =>
      this.file(id) && redirect(this.file(id).restricted ? "/login" : `/server/api/core/bitstreams/${id}/content`);
    const asText = (record) =>
      this.links(record)
        .map((link) => `${header([link])} ; anchor="${anchor(record.n)}" ,\n`)
        .join("");
    const asJson = (record) => {
      const ofFiles = this.links(record)
        .slice(2)
        .map(({ href }) => ({ anchor: href, collection: [{ href: anchor(record.n) }], item: [{ href: "/never" }] }));
      return JSON.stringify(jsonLinkset(anchor(record.n), this.links(record), ofFiles));
    };
    return [
      [/^\/robots.txt$/, () => `Sitemap: ${this.url}/sitemap_index.xml\nSitemap: ${this.url}/sitemap_index.html\n`],
      [/^\/sitemap_index.xml$/, () => sitemapindex({}, [{ loc: `${this.url}/sitemap0.xml` }])],
      [/^\/sitemap_index.html$/, () => page("Sitemap", "", '<a href="/sitemap0.html">0</a>')],
      [
        /^\/sitemap0.xml$/,
        () =>
          urlset(
            {},
            paths.map((path) => ({ loc: this.url + path })),
          ),
      ],
      [/^\/(communities\/1|collections\/1|)$/, (_, name) => page(`DSpace ${name}`, "", LOGIN_FORM)],
      [/^\/items\/(\d+)$/, this.ofRecord((record) => this.itemPage(record))],
      [/^\/signposting\/linksets\/(\d+)$/, this.ofRecord(asText)],
      [/^\/signposting\/linksets\/(\d+)\/json$/, this.ofRecord(asJson)],
      [/^\/signposting\/describedby\/(\d+)$/, this.ofRecord(({ title }) => `meta ${title}`)],
      [/^\/bitstreams\/(\d+)\/download$/, download],
      [/^\/server\/api\/core\/bitstreams\/(\d+)\/content$/, content],
      [/^\/login$/, () => page("DSpace :: Login", "", LOGIN_FORM)],
    ];
  }
}

export class Invenio extends Repository {
  static TYPES = ["application/ld+json", "application/vnd.datacite.datacite+xml", "application/x-bibtex"];
  crawlDelay = 0.02;

  links({ n, files }) {
    return [
      { rel: "cite-as", href: `https://doi.example/10.1/${n}` },
      ...Invenio.TYPES.map((type) => ({ rel: "describedby", href: `${this.url}/api/records/${n}`, type })),
      ...files.map(({ name }) => ({
        rel: "item",
        href: `${this.url}/records/${n}/files/${encodeURIComponent(name)}`,
        type: "application/pdf",
      })),
    ];
  }

  answers() {
    const entries = [...this.records.values()].map(({ n, lastmod }) => ({
      loc: `${this.url}/records/${n}`,
      lastmod: lastmod.replace("00:00:00", "09:30:00"),
    }));
    const landing = (record) => {
      const link = header([
        { rel: "linkset", href: `${this.url}/api/records/${record.n}`, type: "application/linkset+json" },
      ]);
      return page(
        record.title,
        elements(this.links(record)),
        `<input type="hidden" value="${randomUUID()}">${record.abstract}`,
        { link },
      );
    };
    const api = (record, { headers: { accept } }) => {
      if (accept === "application/linkset+json")
        return JSON.stringify(jsonLinkset(`${this.url}/records/${record.n}`, this.links(record)));
      if (!Invenio.TYPES.includes(accept) || accept === this.refused) return { status: 406 };
      const body = `meta ${accept} ${record.title}`;
      return { body, headers: { "content-type": accept, etag: `"${record.lastmod}"` } };
    };
    const file = ({ files }, _, name) => {
      const { body, restricted, stored = body } = files.find((one) => one.name === decodeURIComponent(name));
      return restricted
        ? { status: 403 }
        : { body, headers: { etag: `"md5:${md5(stored)}"`, "content-md5": md5(stored) } };
    };
    return [
      [
        /^\/robots.txt$/,
        () =>
          `User-agent: *\nDisallow: /api\nCrawl-delay: ${this.crawlDelay}\nSitemap: ${this.url}/sitemap_index_0.xml\n`,
      ],
      [/^\/sitemap_index_0.xml$/, () => sitemapindex({}, [{ loc: `${this.url}/sitemap_0.xml` }])],
      [/^\/sitemap_0.xml$/, () => urlset({}, entries)],
      [/^\/records\/(\d+)$/, this.ofRecord(landing)],
      [/^\/api\/records\/(\d+)$/, this.ofRecord(api)],
      [/^\/records\/(\d+)\/files\/(.+)$/, this.ofRecord(file)],
    ];
  }
}

export class Dataverse extends Repository {
  answers() {
    const pageUrl = (n) => `${this.url}/dataset.xhtml?persistentId=doi:10.5072/${n}`;
    const items = ({ files }) =>
      files.map(({ id }) => ({ rel: "item", href: `${this.url}/api/access/datafile/${id}`, type: "text/csv" }));
    const landing = (record) => {
      const linkset = {
        rel: "linkset",
        href: `${this.url}/api/datasets/${record.n}/linkset`,
        type: "application/linkset+json",
      };
      const links = [
        { rel: "cite-as", href: `https://doi.example/10.5072/${record.n}` },
        ...(record.files.length > 5 ? [] : items(record)),
        linkset,
      ];
      const body = `<a href="/loginpage.xhtml;jsessionid=${randomUUID()}">Log In</a>${record.abstract}`;
      return page(record.title, "", body, { link: header(links) });
    };
    const linkset = (record) => {
      const json = jsonLinkset(pageUrl(record.n), items(record));
      json.linkset[0].license = { href: "https://licence.example/cc0" };
      return JSON.stringify(json);
    };
    const file = (_, id) => {
      const { body, name, restricted } = this.file(id);
      if (restricted) return { status: 403, body: '{"status":"ERROR"}' };
      return { body, headers: { "content-disposition": `attachment; filename*=UTF-8''${encodeURIComponent(name)}` } };
    };
    const entries = [...this.records.values()].map(({ n, lastmod }) => ({
      loc: pageUrl(n),
      lastmod: lastmod.slice(0, 10),
    }));
    return [
      [/^\/sitemap.xml$/, () => urlset({}, entries)],
      [/^\/dataset.xhtml\?persistentId=doi:10.5072\/(\d+)$/, this.ofRecord(landing)],
      [/^\/api\/datasets\/(\d+)\/linkset$/, this.ofRecord(linkset)],
      [/^\/api\/access\/datafile\/(\d+)$/, file],
    ];
  }
}

export class EPrints extends Repository {
  answers() {
    const landing = ({ n, title, abstract, files }) => {
      const meta = files.map(
        ({ id, name }) => `<meta name="citation_pdf_url" content="${this.url}/${n}/${id}/${name}">`,
      );
      const link = header([
        { rel: "cite-as", href: `${this.url}/id/eprint/${n}` },
        { rel: "describedby", href: `${this.url}/cgi/export/${n}.bib`, type: "text/plain" },
      ]);
      return page(title, `<meta name="eprints.title" content="${title}">${meta.join("")}`, abstract, { link });
    };
    const file = (_, id) => {
      const { body, restricted } = this.file(id);
      if (restricted) return { status: 401, headers: { "www-authenticate": 'Basic realm="Documents"' } };
      return { body, headers: { "content-md5": digest("md5", body, "base64"), etag: `"${md5(body)}"` } };
    };
    const entries = [...this.records.values()].map(({ n, lastmod }) => ({
      loc: `${this.url}/${n}/`,
      lastmod: lastmod.slice(0, 10),
    }));
    return [
      [/^\/sitemap.xml$/, () => urlset({}, entries)],
      [/^\/(\d+)\/$/, this.ofRecord(landing)],
      [/^\/cgi\/export\/(\d+).bib$/, this.ofRecord(({ title }) => `meta ${title}`)],
      [/^\/\d+\/(\d+)\/.+$/, file],
    ];
  }
}

/** Its links are in its sitemap alone, which has no dates and is named by a robots.txt below the root. */
export class Signmap extends Repository {
  async listen(host) {
    await super.listen(host);
    this.url += "/repo/";
    return this;
  }

  answers() {
    const entries = [...this.records.values()].map(({ n, files }) => ({
      loc: `${this.url}work/${n}`,
      links: [
        { rel: "cite-as", href: `https://doi.example/10.2/${n}` },
        ...files.map(({ id }) => ({
          rel: "item",
          href: `${this.url}file/${id}`,
          type: "application/pdf",
          profile: "https://profile.example/a",
        })),
      ],
    }));
    const file = (_, id) => {
      const { body, restricted } = this.file(id);
      return restricted
        ? page("Members only", "", LOGIN_FORM)
        : {
            body,
            headers: { "repr-digest": `sha-256=:${digest("sha-256", body, "base64")}:`, etag: `"v${md5(body)}"` },
          };
    };
    return [
      [/^\/repo\/robots.txt$/, () => `Sitemap: ${this.url}sitemap.xml\n`],
      [/^\/repo\/sitemap.xml$/, () => urlset({}, entries)],
      [/^\/repo\/work\/(\d+)$/, this.ofRecord(({ title, abstract }) => page(title, "", abstract))],
      [/^\/repo\/file\/(\d+)$/, file],
    ];
  }
}
