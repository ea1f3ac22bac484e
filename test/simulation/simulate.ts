import { SIMULATOR_FAILED, violated, Violation } from "./checkers/violation.js";
import type { Counts } from "./coverage.js";
import type { Scenario } from "./scenario.js";
import { startOf } from "./seeds.js";
import { Host } from "./world/host.js";
import { Operator } from "./world/operator.js";
import { Producer } from "./world/producer.js";
import { scheduleSystemFaults } from "./world/system-faults.js";
import { World } from "./world/world.js";

/** By this long after the last fault, the work must be done and the system quiet. */
const FINISH_WITHIN_MS = 300_000;
/** By this long after a batch, the tick has made sure that it was delivered. */
const MARKS_WITHIN_MS = 120_000;
/** Far more than any run needs. It ends a loop in which time hardly passes. */
const MAX_STEPS = 50_000;

export interface Failure {
  readonly invariant: string;
  readonly message: string;
}

export interface Run {
  readonly scenario: Scenario;
  readonly failure: Failure | undefined;
  readonly counts: Counts;
  readonly steps: number;
  /** Empty unless it was asked for. */
  readonly trace: readonly string[];
}

/** Runs the real engine through the scenario, events and faults that follow from one seed. */
export async function simulate(seed: number, { isTraced = false } = {}): Promise<Run> {
  const { scenario, random } = startOf(seed);
  const world = new World(scenario, random, isTraced ? [] : undefined);
  const host = new Host(world);
  const operator = new Operator(world, host);
  host.start();
  scheduleSystemFaults({ world, host, operator }, new Producer(world).start());
  world.scheduler.after(scenario.faultyMs, () => {
    world.isFaulty = false;
    world.unsettleFor(0);
    world.note("FAULT", "no more from here on");
    awaitQuiet(world, host, operator);
  });

  // Capturing stacks would take much of a run's time.
  const { stackTraceLimit } = Error;
  if (!isTraced) Error.stackTraceLimit = 0;
  await world.scheduler.run(world.fail, MAX_STEPS);
  Error.stackTraceLimit = stackTraceLimit;

  const { counts, trace = [], scheduler } = world;
  if (scheduler.steps === MAX_STEPS) {
    world.fail(new Violation("Work finishes", `it is still busy after ${MAX_STEPS} steps`));
  }
  return { scenario, failure: failureOf(world.failure), counts, steps: scheduler.steps, trace };
}

/** The run passes once all results are in, and nothing has been written for three ticks. */
function awaitQuiet(world: World, host: Host, operator: Operator): void {
  const { scheduler, scenario } = world;
  const marksMs = scenario.awaitsLastMarks ? MARKS_WITHIN_MS : 0;
  const isQuiet = scheduler.nowMs - world.lastWriteAtMs > marksMs + 3 * scenario.tickIntervalMs;
  const troubledAtMs = Math.max(world.calmAtMs, world.killedAtMs);
  const isOverdue = scheduler.nowMs > troubledAtMs + FINISH_WITHIN_MS + 2 * marksMs;
  host.balance();
  if (scheduler.nowMs > world.calmAtMs && (isQuiet || isOverdue)) {
    const unfinished =
      operator.resetsUnderWay > 0
        ? "a reset has not ended"
        : world.checkers.unfinished(host.shards);
    if (isQuiet && unfinished === undefined) return scheduler.stop();
    if (isOverdue && unfinished === undefined) {
      violated("An idle system goes quiet", "the work is done, and writes go on");
    }
    if (isOverdue) violated("Work finishes", `${unfinished}. Last error: ${operator.lastError}`);
  }
  scheduler.after(scenario.tickIntervalMs / 2, () => awaitQuiet(world, host, operator));
}

function failureOf(error: unknown): Failure | undefined {
  if (error === undefined) return undefined;
  if (error instanceof Violation) return { invariant: error.invariant, message: error.message };
  return { invariant: SIMULATOR_FAILED, message: String((error as Error).stack) };
}
