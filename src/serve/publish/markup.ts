import { escapeXml } from "../../formats/xml/escape.js";

export const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';

type Attributes = Record<string, string | number | undefined>;

/** `content` is XML already. Attributes without a value are left out. */
export function element(name: string, attributes: Attributes, content?: string): string {
  let tag = `<${name}`;
  for (const key in attributes) {
    const value = attributes[key];
    if (value !== undefined) tag += ` ${key}="${escapeXml(String(value))}"`;
  }
  return content === undefined ? `${tag}/>` : `${tag}>${content}</${name}>`;
}

/** Nothing, if there is no text. */
export function leaf(name: string, text: string | undefined): string {
  return text === undefined ? "" : `<${name}>${escapeXml(text)}</${name}>`;
}

/** Undefined for a time that has no four-digit year. */
export function datetime(time: number | undefined): string | undefined {
  const text = time === undefined ? null : (new Date(time).toJSON() as string | null);
  return text?.length === 24 ? text.replace(".000Z", "Z") : undefined;
}
