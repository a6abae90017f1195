import type { Command } from "commander";
import type { Shell } from "./output.js";

export function addServe(_program: Command, _shell: Shell): void {}
