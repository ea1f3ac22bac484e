// These tests wait for real clocks, so `npm test` leaves them out.
import base from "../../vitest.config.js";

export default {
  ...base,
  test: {
    ...base.test,
    include: ["test/live/**/*.test.ts"],
    exclude: [],
    // Most of their time is spent waiting, so the files can share even a small machine.
    maxWorkers: 3,
    testTimeout: 600_000,
  },
};
