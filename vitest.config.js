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
    // These only end a test that hangs. No test judges speed.
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
