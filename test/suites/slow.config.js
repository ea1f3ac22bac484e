// `npm run test:slow`: the tests that need only Node, but take too long for `npm test`.
import base from "../../vitest.config.js";

/** A new file that takes over a few seconds needs no entry here if it is named *.slow.test.ts. */
const include = [
  "test/**/*.slow.test.ts",
  // These start many processes.
  "test/cli/load-pipeline.test.ts",
  "test/cli/local-hub-size.test.ts",
  "test/cli/project/doctor.test.ts",
  "test/cli/project/infra.test.ts",
  "test/cli/project/init.test.ts",
  "test/cli/project/package.test.ts",
  "test/cli/run/run.test.ts",
  "test/cli/run/sql-comparison.test.ts",
  "test/cli/send/send.test.ts",
  "test/cli/worker.test.ts",
  "test/e2e/demo.test.ts",
  "test/e2e/dev.test.ts",
  "test/e2e/operate.test.ts",
  "test/infra/scripts.test.ts",
  "test/local/azurite.test.ts",
  "test/local/host/event-hubs.test.ts",
  "test/local/host/process.test.ts",
  "test/monitor/local-stack.test.ts",
  // These need a great many events, timers, ticks or seeds.
  "test/operators/crashes.test.ts",
  "test/operators/timer-limit.test.ts",
  "test/simulation/simulation.test.ts",
  "test/time/alignment.test.ts",
  "test/time/cost.test.ts",
  "test/time/holds.test.ts",
  "test/time/quiet-spells.test.ts",
];

export default { ...base, test: { ...base.test, include } };
