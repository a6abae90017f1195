// Node allocates a new buffer for each read from a socket. Left to the collector, every 30 MB of them cost a full
// collection, which takes almost as long as hashing them. So they are freed as soon as their bytes have been copied.
import { MessageChannel, type MessagePort } from "node:worker_threads";

/** Smaller ones are not worth the call, and may be Node's shared pool. */
const WORTH_FREEING = 16_384;
let closedPort: MessagePort | undefined;

/** The memory of `chunk`, if it is large and holds nothing else. */
export function ownMemoryOf({ buffer, length }: Uint8Array): ArrayBuffer | undefined {
  return length >= WORTH_FREEING && buffer instanceof ArrayBuffer && buffer.byteLength === length ? buffer : undefined;
}

/** Leaves the buffers empty. What is transferred to a closed port is dropped, and Node 20 has no other way to do that. */
export function free(buffers: ArrayBuffer[]): void {
  if (buffers.length === 0) return;
  if (!closedPort) {
    closedPort = new MessageChannel().port1;
    closedPort.close();
  }
  try {
    closedPort.postMessage(null, buffers);
  } catch {
    // Node forbids it for a few kinds of buffer. Those are left to the collector.
  }
}
