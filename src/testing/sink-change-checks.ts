// The sink contract's further rules for a stream that emits "changes".
import type { BatchInfo } from "../ports/sink.js";
import type { Check, Committed, SinkTrial, TrialChange } from "./sink-trial.js";
import { LATER_GENERATION } from "./sink-trial.js";

/** Result 1 or 2 gets the row with id 1, 2 or 3. */
const A1: TrialChange = [1, 1];
const A2: TrialChange = [1, 2];
const A3: TrialChange = [1, 3];
const B1: TrialChange = [2, 1];
const B2: TrialChange = [2, 2];
const DELETE_A: TrialChange = [1, "delete"];
const DELETE_B: TrialChange = [2, "delete"];

const OTHER_SHARD = { partition: "1" };

export const changeChecks: Readonly<Record<string, Check>> = {
  async "a delete removes its row, which can come back"(trial) {
    const story = new Story(trial);
    await story.send([A1, B2]);
    await story.send([DELETE_A]);
    await story.expect("A delete must remove its row, and no other.");
    await story.send([A1]);
    await story.expect("A deleted result was sent again.");
  },

  async "a stale write does not bring a deleted row back"(trial) {
    const story = new Story(trial);
    await story.send([A1, B2]);
    await story.send([A1]);
    await story.send([DELETE_A]);
    await story.expectAfterStaleWrites("A paused writer wrote a row after its delete.");
  },

  async "a stale delete does not remove a newer row"(trial) {
    const story = new Story(trial);
    await story.send([A1]);
    await story.send([DELETE_A]);
    await story.send([A1]);
    await story.expectAfterStaleWrites("A paused writer deleted a row that had come back.");
  },

  async "an update that changes the key moves the row"(trial) {
    const story = new Story(trial);
    await story.send([A1]);
    await story.send([A3]);
    await story.expect("An update changed the row's id. `previous` says where the row was.");
    await story.expectAfterStaleWrites("A paused writer wrote a row where it used to be.");
  },

  async "one result takes the key that another leaves in the same batch"(trial) {
    const story = new Story(trial);
    await story.send([A1, B2]);
    await story.send([A2, B1]);
    await story.expect("Two results swapped ids. Remove the old rows before writing the new.");
    await story.send([DELETE_B, A1]);
    await story.expect("A result took the id of one that was deleted in the same batch.");
  },

  async "another shard takes a deleted key, and a late write cannot undo that"(trial) {
    const story = new Story(trial);
    await story.send([A1]);
    await story.send([DELETE_A]);
    await story.send([B1], OTHER_SHARD);
    await story.expectAfterStaleWrites("A key passed to another shard, and both wrote again.");
    await story.send([DELETE_B], OTHER_SHARD);
    await story.expectAfterStaleWrites("Two shards deleted a key in turn, and both wrote again.");
  },

  async "a key is taken before it is left"(trial) {
    for (const taker of [{}, OTHER_SHARD]) {
      const story = new Story(trial, taker === OTHER_SHARD ? 100 : 0);
      await story.send([A1]);
      await story.send([B1], taker);
      await story.send([A1]);
      await story.send([DELETE_A]);
      await story.expect(
        "Result 2 took an id while result 1, which was behind, still had it. Result 1 was then " +
          "updated and deleted. Keep rows by their `identity`, or keep all that share a key.",
      );
      await story.send([DELETE_B], taker);
    }
  },

  async "a delete after a reset stays"(trial) {
    const story = new Story(trial);
    await story.send([A1]);
    // A reset can change the number of shards, so no marker of the old shard need move.
    const reset = { ...OTHER_SHARD, generation: LATER_GENERATION };
    await story.send([A1], reset);
    await story.send([DELETE_A], reset);
    const held = await trial.held();
    await trial.deliver(trial.process(), trial.changes([A1], { batchId: 2 }));
    await trial.expectHeld(held, "A writer of the old generation brought a deleted row back.");
  },
};

/** Batches of changes, each written by one process while another that prepared it is paused. */
class Story {
  readonly #sent: { batch: Committed<unknown>; writeLate: () => Promise<void> }[] = [];
  readonly #writer;

  constructor(
    private readonly trial: SinkTrial<unknown>,
    private readonly lastBatchId = 0,
  ) {
    this.#writer = trial.process();
  }

  async send(changes: readonly TrialChange[], sender: Partial<BatchInfo> = {}): Promise<void> {
    const { trial } = this;
    const batchId = this.lastBatchId + this.#sent.length + 1;
    const paused = trial.process();
    const batch = await trial.commit(paused, trial.changes(changes, { ...sender, batchId }));
    await trial.write(this.#writer, batch, true);
    this.#sent.push({ batch, writeLate: () => trial.write(paused, batch, false) });
  }

  expect(problem: string): Promise<void> {
    return this.trial.expectHeld(this.trial.resultOf(this.#sent.map((s) => s.batch)), problem);
  }

  /** It looks after each write, since a later one could mend what an earlier one spoiled. */
  async expectAfterStaleWrites(problem: string): Promise<void> {
    for (const { writeLate } of this.#sent) {
      await writeLate();
      await this.expect(problem);
    }
  }
}
