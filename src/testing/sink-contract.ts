import type { BatchInfo } from "../ports/sink.js";
import { checkChoice, checkFunction, checkOptionNames, checkRecord } from "../options/checks.js";
import { changeChecks } from "./sink-change-checks.js";
import {
  type Check,
  expectSame,
  LATER_GENERATION,
  type SinkContractOptions,
  SinkTrial,
  textsOf,
} from "./sink-trial.js";

export type { SinkContractOptions };

export interface SinkCheck {
  readonly name: string;
  /** Rejects, saying what the destination held, if the sink breaks the rule. */
  readonly run: () => Promise<void>;
}

/**
 * The rules that make a sink exactly-once, as checks for any test runner. Run them one at a time:
 * `for (const { name, run } of sinkContract({ sink, row, readBack })) test(name, run)`.
 */
export function sinkContract<T>(options: SinkContractOptions<T>): SinkCheck[] {
  checkOptionNames(options, ["sink", "row", "readBack", "emit", "settings"], "sinkContract");
  checkRecord(options.settings ?? {}, "sinkContract, settings");
  for (const name of ["sink", "row", "readBack"] as const) {
    checkFunction(Reflect.get(options, name), `sinkContract, ${name}`);
  }
  const emit = checkChoice(
    options.emit,
    ["append", "update", "complete", "changes"],
    "sinkContract, emit",
  );
  return Object.entries({ ...checks, ...(emit === "changes" && changeChecks) }).map(
    ([name, check]) => ({
      name,
      async run() {
        const trial = new SinkTrial(await options.sink(), options, emit);
        try {
          await trial.expectHeld([], "`sink` must give a sink whose destination is empty.");
          await check(trial);
        } finally {
          await trial.close();
        }
      },
    }),
  );
}

const RIVALS = 3;
const RACES = 5;

const checks: Readonly<Record<string, Check>> = {
  async "each batch arrives"(trial) {
    const writer = trial.process();
    const sent = [];
    // A sink sees only the batches that have rows for it, and as text "10" comes before "9".
    for (const batchId of [1, 2, 9, 10]) {
      sent.push(await trial.send(writer, { batchId }));
      await trial.expectHeld(
        trial.resultOf(sent),
        `Batch ${batchId} did not arrive as it was sent.`,
      );
    }
  },

  async "prepare changes nothing"(trial) {
    const writer = trial.process();
    const abandoned = await trial.commit(writer);
    await trial.expectHeld([], "prepare wrote rows, before their batch was committed.");
    expectSame(
      textsOf(abandoned.rows.map(({ value }) => value)),
      trial.resultOf([abandoned]),
      "prepare changed its rows, which other sinks also get.",
    );
    // A writer that loses the race for the log prepares other rows under the same batch id.
    const committed = await trial.send(writer);
    await trial.expectHeld(trial.resultOf([committed]), "An uncommitted batch left a trace.");
  },

  async "another process can write what prepare returned"(trial) {
    const committed = await trial.commit(trial.process());
    await trial.write(trial.process(), committed, true);
    const problem = "After a crash between the commit and the write, the resend did not arrive.";
    await trial.expectHeld(trial.resultOf([committed]), problem);
  },

  async "a repeated write changes nothing"(trial) {
    const writer = trial.process();
    const sent = await trial.send(writer);
    const expected = trial.resultOf([sent]);
    await trial.write(writer, sent, true);
    await trial.expectHeld(expected, "The same process repeated a write.");
    await trial.write(trial.process(), sent, true);
    await trial.expectHeld(expected, "Another process repeated a write.");
  },

  async "a stale write after a later one changes nothing"(trial) {
    const [paused, successor] = [trial.process(), trial.process()];
    const first = await trial.send(paused, { batchId: 8 });
    const stale = await trial.commit(paused, trial.batch({ batchId: 9 }));
    await trial.write(successor, stale, true);
    const expected = trial.resultOf([first, stale, await trial.send(successor, { batchId: 10 })]);
    // The paused writer does not know that it was replaced, so to it this is no replay.
    await trial.write(paused, stale, false);
    await trial.expectHeld(expected, "A paused writer wrote batch 9 after batch 10.");
    await trial.write(trial.process(), first, true);
    await trial.expectHeld(expected, "A new process wrote batch 8 after batch 10.");
  },

  async "concurrent repeats write once"(trial) {
    const writer = trial.process();
    const racers = [writer, ...Array.from({ length: RIVALS }, () => trial.process())];
    const sent = [];
    for (let batchId = 1; batchId <= RACES; batchId++) {
      const committed = await trial.commit(writer, trial.batch({ batchId }));
      sent.push(committed);
      const outcomes = await Promise.allSettled(
        racers.map((racer) => trial.write(racer, committed, racer !== writer)),
      );
      // A loser may throw, as in any outage. The engine then has it try again.
      for (const [index, racer] of racers.entries()) {
        if (outcomes[index]?.status === "rejected") await trial.write(racer, committed, true);
      }
      await trial.expectHeld(
        trial.resultOf(sent),
        `Several processes wrote batch ${batchId} at once.`,
      );
    }
  },

  "shards do not collide": (trial) =>
    sideBySide(trial, [{}, { partition: "1" }, { stage: "other-events" }], "Shards"),

  "pipelines do not collide": (trial) =>
    sideBySide(trial, [{}, { pipeline: "other-contract" }], "Pipelines"),

  async "a new generation's output appears, and stays"(trial) {
    const [before, after] = [trial.process(), trial.process()];
    const old = [await trial.send(before), await trial.send(before, { batchId: 2 })];
    const fresh = trial.resultOf([await trial.send(after, { generation: LATER_GENERATION })]);
    // Whether the old generation's other rows stay is the sink's choice.
    const held = await trial.held();
    const found = held.filter((row) => fresh.includes(row));
    expectSame(found, fresh, "After a reset, batch ids and uids start again. Rows were lost.");
    for (const batch of old) await trial.write(before, batch, true);
    await trial.expectHeld(held, "A writer of the old generation wrote after the new one.");
  },
};

async function sideBySide(
  trial: SinkTrial<unknown>,
  senders: readonly Partial<BatchInfo>[],
  what: string,
): Promise<void> {
  const writer = trial.process();
  const sent = [];
  // One runs ahead, and then the others use the batch ids that it has used.
  for (const sender of senders) {
    for (const batchId of [1, 2]) sent.push(await trial.send(writer, { ...sender, batchId }));
  }
  await trial.expectHeld(trial.resultOf(sent), `${what} that use the same batch ids met.`);
  sent.push(...(await Promise.all(senders.map((s) => trial.send(writer, { ...s, batchId: 3 })))));
  await trial.expectHeld(trial.resultOf(sent), `${what} wrote at the same time.`);
}
