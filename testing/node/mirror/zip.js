// An uncompressed zip archive, which Node cannot write by itself.

import { crc32 } from "node:zlib";

const u16 = (/** @type {number[]} */ ...values) => Buffer.from(values.flatMap((n) => [n & 255, n >>> 8]));
const u32 = (/** @type {number[]} */ ...values) => u16(...values.flatMap((n) => [n & 65535, n >>> 16]));

/** @param {[path: string, content: Buffer][]} files */
export function zip(files) {
  let entries = Buffer.alloc(0);
  let directory = Buffer.alloc(0);
  for (const [path, content] of files) {
    const name = Buffer.from(path);
    // Version, flags, method, time and date; checksum and both sizes; the lengths of the name and the extras.
    const header = [
      u16(10, 0, 0, 0, 33),
      u32(crc32(content), content.length, content.length),
      u16(name.length, 0),
    ];
    // No comment, disk or attributes, then where the entry starts.
    const place = [u16(0, 0, 0), u32(0, entries.length)];
    directory = Buffer.concat([directory, u32(0x02014b50), u16(10), ...header, ...place, name]);
    entries = Buffer.concat([entries, u32(0x04034b50), ...header, name, content]);
  }
  const end = [u16(0, 0, files.length, files.length), u32(directory.length, entries.length), u16(0)];
  return Buffer.concat([entries, directory, u32(0x06054b50), ...end]);
}
