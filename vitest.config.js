// Every test that needs only Node, for `npx vitest run <file>`. The suites' configs build on this.
import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = (path) => fileURLToPath(new URL(`src/${path}`, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^onceflow$/, replacement: source("index.ts") },
      { find: /^onceflow\/(azure|testing)$/, replacement: source("$1/index.ts") },
    ],
  },
  test: {
    include: ["test/**/*.test.ts"],
    exclude: ["test/browser/**", "test/live/**", "test/sql/**"],
    // Vitest leaves one core free, which on two cores would mean one file at a time.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    // These only end a test that hangs. No test judges speed.
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
