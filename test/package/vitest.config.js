// These tests need the npm registry, so `npm test` leaves them out.
import { defineConfig } from "vitest/config";
import base from "../../vitest.config.js";

export default defineConfig({
  ...base,
  test: { include: ["test/package/*.check.ts"], testTimeout: 900_000, hookTimeout: 900_000 },
});
