#!/usr/bin/env node
import { setFlagsFromString } from "node:v8";
import { main } from "../dist/cli/main.js";

// On a machine with much memory, V8 lets the heap grow to four times what is in use before it collects.
setFlagsFromString("--heap-growing-percent=100");

process.exitCode = await main(process.argv.slice(2));
