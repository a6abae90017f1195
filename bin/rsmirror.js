#!/usr/bin/env node
import { createRequire } from "node:module";

const require = createRequire(import.meta.url);
// The bundle starts sooner. It needs a Node that can `require` an ES module, which 21 and early releases of 22 cannot.
const { main } = process.features.require_module
  ? require("../dist/command/main.cjs")
  : await import("../dist/cli/main.js");

// Once a flag has changed, V8 refuses Node's precompiled modules, and loading them or starting a thread takes twice as
// long. So the flags are set when the first connection is about to be made, or else when the start is over.
const connecting = require("node:diagnostics_channel").channel("undici:client:beforeConnect");
const timer = setTimeout(setV8Flags, 500).unref();
connecting.subscribe(setV8Flags);

function setV8Flags() {
  clearTimeout(timer);
  connecting.unsubscribe(setV8Flags);
  const { setFlagsFromString } = require("node:v8");
  // On a machine with much memory, V8 lets the heap grow to four times what is in use before it collects.
  setFlagsFromString("--heap-growing-percent=100");
  // Optimising undici's HTTP parser takes a third of a second, and saves only microseconds on each response.
  setFlagsFromString("--no-wasm-dynamic-tiering");
  setFlagsFromString("--no-wasm-tier-up");
}

process.exitCode = await main(process.argv.slice(2));
