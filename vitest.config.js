import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";
import { QUICK_FILES } from "./test/support/quick.js";

const QUICK = { include: QUICK_FILES, setupFiles: "test/support/quick-setup.js", env: { SOAK: "0.03" } };

export default defineConfig(({ mode }) => ({
  test: {
    include: ["test/**/*.test.{js,ts}"],
    globalSetup: "scripts/build.js",
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // More workers than cores, as many tests wait for servers and back-offs.
    maxWorkers: Math.min(availableParallelism() + 1, 8),
    ...(mode === "quick" && QUICK),
  },
}));
