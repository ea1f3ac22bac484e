// These tests need PostgreSQL, so `npm test` leaves them out.
import base from "../../vitest.config.js";

export default {
  ...base,
  test: { ...base.test, include: ["test/sql/**/*.test.ts"], exclude: [] },
};
