import { crc32, deflateRawSync } from "node:zlib";

const le = (bytes, value) => Buffer.from(new BigUint64Array([BigInt(value)]).buffer).subarray(0, bytes);
const fields = (...pairs) => Buffer.concat(pairs.map((pair) => (Buffer.isBuffer(pair) ? pair : le(...pair))));

/**
 * Writes a ZIP, honest or not. A member is `{name, body}`, and may have `stored`, `mode`, `utf8: false`, and a
 * false `crc`, `size` or `method`. With `zip64`, every size and offset goes in the ZIP64 fields.
 */
export function zip(members, { zip64 = false } = {}) {
  const parts = [];
  const directory = [];
  let offset = 0;
  for (const member of members) {
    const [name, body] = [Buffer.from(member.name), Buffer.from(member.body ?? "")];
    const data = member.stored ? body : deflateRawSync(body);
    const { crc = crc32(body), size = body.length, method = member.stored ? 0 : 8, mode = 0o100644 } = member;
    const small = (value) => [4, zip64 ? 0xffffffff : value];
    const extra = zip64 ? fields([2, 1], [2, 24], [8, size], [8, data.length], [8, offset]) : Buffer.alloc(0);
    const flags = member.utf8 === false ? 0 : 0x800;
    const common = fields(
      [2, 45],
      [2, flags],
      [2, method],
      [4, 0x00210000],
      [4, crc],
      small(data.length),
      small(size),
      [2, name.length],
      [2, extra.length],
    );
    parts.push(fields([4, 0x04034b50], common, name, extra, data));
    directory.push(
      fields([4, 0x02014b50], [2, 0x31e], common, [6, 0], [4, mode * 0x10000], small(offset), name, extra),
    );
    offset += parts.at(-1).length;
  }
  const [listing, count] = [Buffer.concat(directory), members.length];
  const end64 = fields(
    [4, 0x06064b50],
    [8, 44],
    [2, 45],
    [2, 45],
    [8, 0],
    [8, count],
    [8, count],
    [8, listing.length],
    [8, offset],
  );
  const locator = fields([4, 0x07064b50], [4, 0], [8, offset + listing.length], [4, 1]);
  const [shown, start] = zip64 ? [0xffff, 0xffffffff] : [count, offset];
  const end = fields([4, 0x06054b50], [4, 0], [2, shown], [2, shown], [4, listing.length], [4, start], [2, 0]);
  return Buffer.concat([...parts, listing, ...(zip64 ? [end64, locator] : []), end]);
}
