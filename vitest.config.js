import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

export default defineConfig({
  // More workers than cores, as many tests wait for servers and back-offs.
  test: {
    include: ["test/**/*.test.{js,ts}"],
    globalSetup: "scripts/build.js",
    testTimeout: 60_000,
    hookTimeout: 60_000,
    maxWorkers: Math.min(availableParallelism() + 1, 8),
  },
});
