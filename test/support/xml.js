import { createHash } from "node:crypto";

export const RS = "http://www.openarchives.org/rs/terms/";

export const digest = (algorithm, body, encoding = "hex") =>
  createHash(algorithm.replace("-", "")).update(body).digest(encoding);
export const md5 = (body) => digest("md5", body);

/** A time on the Source's clock, this many seconds after the start of 2024. */
export const time = (seconds) => new Date(Date.UTC(2024, 0, 1) + seconds * 1000).toISOString().replace(".000", "");

const escaped = (text) => String(text).replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);

function element(name, attributes) {
  const pairs = Object.entries(attributes).filter(([, value]) => value !== undefined);
  return pairs.length === 0 ? "" : `<${name} ${pairs.map(([key, value]) => `${key}="${escaped(value)}"`).join(" ")}/>`;
}

function sitemap(root, child, { links = [], namespace = RS, ...md }, entries) {
  const ln = (all) => all.map((link) => element("rs:ln", link)).join("");
  const lines = entries.map(({ loc, lastmod, links = [], ...md }) => {
    const modified = lastmod === undefined ? "" : `<lastmod>${lastmod}</lastmod>`;
    return `<${child}><loc>${escaped(loc)}</loc>${modified}${element("rs:md", md)}${ln(links)}</${child}>\n`;
  });
  return `<?xml version="1.0" encoding="UTF-8"?>
<${root} xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:rs="${namespace}">
${ln(links)}${element("rs:md", md)}
${lines.join("")}</${root}>\n`;
}

/** `head` and each entry hold the attributes of their `rs:md`, and `links`; an entry also `loc` and `lastmod`. */
export const urlset = (head, entries = []) => sitemap("urlset", "url", head, entries);
export const sitemapindex = (head, entries = []) => sitemap("sitemapindex", "sitemap", head, entries);
