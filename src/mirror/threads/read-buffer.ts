/**
 * glibc puts a large block 16 bytes after the start of a page. AMD's Zen 3 copies from the page cache to such an address
 * at a quarter of its usual speed. This offset moves the start to 64 bytes into the page.
 */
const OFFSET = 48;
const LENGTH = 256 * 1024;

/** A buffer for a thread to read all its files into. */
export function newReadBuffer(): Buffer {
  return Buffer.allocUnsafeSlow(OFFSET + LENGTH).subarray(OFFSET);
}
