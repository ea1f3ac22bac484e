import { mutant, patch } from "./mutant.js";

const SHARD = "engine/commit/shard.ts";
const LOG = "log/shard-log.ts";
const NUMBERED = patch(LOG, "+ 1, token)", '+ 1, "0")');
const APPEND = "this.#store.append(path, bytes, this.end.byte)";
const HAND_OVER = "const outcome = await this.#courier.deliver(log.undelivered, log.tail);";
const DELIVER = 'if ((await this.#deliver(log)) === "claimed")';
const EXPECT = "this.#courier.expect(draft.record, batch?.evaluated.letters.takenBack);";

/** The engine asserts this rule too, and it is the checkers that are on trial. */
const ALLOW_UNDELIVERED = patch(LOG, "invariant(this.undelivered === undefined", "invariant(true");

export const afterLoad = (code: string) =>
  patch(LOG, "return log as ShardLog;", `{ ${code}; return log; }`);

export const LOG_MUTANTS = [
  mutant(
    // A roll whose snapshot's name is taken gives up, so only the segment is at fault.
    { name: "segment names can be predicted", focus: "racing rolls" },
    NUMBERED,
    patch(LOG, "await store.createAppendable(paths.segment(name));", ""),
    patch(
      LOG,
      "await store.create(paths.snapshot(name), snapshot);",
      `await store.createAppendable(paths.segment(name));
      const { kind } = await store.create(paths.snapshot(name), snapshot);
      if (kind === "conflict" && indexOf(name) > 0) throw new Error("the name is taken");`,
    ),
  ),
  mutant({ name: "rival snapshots share a name", focus: "racing rolls" }, NUMBERED),
  mutant(
    { name: "the checkpoint is replaced blindly", focus: "racing checkpoints" },
    patch(
      "log/checkpoint.ts",
      "bytes, current.etag",
      "bytes, (await store.stat(paths.checkpoint))?.etag",
    ),
  ),
  mutant(
    { name: "clean-up trusts a checkpoint move that lost", focus: "racing checkpoints" },
    patch("log/checkpoint.ts", 'outcome.kind === "written" ?', "true ?"),
  ),
  mutant(
    "a snapshot leaves out waiting events",
    patch("log/snapshot.ts", "waiting: state.waiting", "waiting: []"),
  ),
  mutant(
    "an append goes wherever the blob ends",
    patch(LOG, APPEND, "this.#store.append(path, bytes, (await this.#store.stat(path))?.size)"),
  ),
  mutant(
    "a failed append counts as written",
    patch(LOG, APPEND, `${APPEND}.catch(() => "appended")`),
  ),
  mutant(
    "redelivered events are admitted again",
    patch(
      "engine/commit/admit-next.ts",
      "const admission = admit(",
      `const all = admitAll(context, state, demand.delivered);
      const overlaps = wantsEvents && unseen[0]?.sequenceNumber === head.position + 1;
      const admission = overlaps && all.head.position > head.position ? all : admit(`,
    ),
    patch("engine/commit/admit.ts", "invariant(event.sequenceNumber > position", "invariant(true"),
  ),
  mutant(
    "a batch is delivered before it is committed",
    patch(
      SHARD,
      EXPECT,
      `${EXPECT} if (batch) await this.#courier.deliver(draft.record, this.tail); ${EXPECT}`,
    ),
  ),
  mutant(
    "recovery runs the user's code again",
    patch(
      SHARD,
      HAND_OVER,
      `const record = log.undelivered;
      const isStateless = this.context.plan.nodes.every((node) => node.kind !== "stateful");
      const isWhole = record.events.length === record.batch.progress.events;
      if (!this.#courier.isOwn(record) && isStateless && isWhole) {
        const { batchInfoOf } = await import("../delivery/deliver.js");
        const { BatchSizer } = await import("../batch/batch-sizer.js");
        const batch = batchInfoOf(this.context, record.head, record.batch.fromSequenceNumber);
        const input = { batch, events: record.events, redriven: [] };
        const again = await new BatchSizer(this.context).evaluate(log.state, input);
        record.batch.outputs = again.batch.outputs;
      }
      ${HAND_OVER}`,
    ),
  ),
  mutant("a load does not resend the last batch", afterLoad("log.undelivered = undefined")),
  mutant(
    "a catch-up does not resend the last batch",
    patch(
      LOG,
      "return (await this.#readOn(1)) === undefined;",
      `const before = this.undelivered;
      const isThere = (await this.#readOn(1)) === undefined;
      if (this.undelivered !== before) this.undelivered = undefined;
      return isThere;`,
    ),
  ),
  mutant(
    "a failed delivery is forgotten",
    patch(
      SHARD,
      HAND_OVER,
      `${HAND_OVER.slice(0, -1)}.finally(() => (log.undelivered = undefined));`,
    ),
  ),
  mutant(
    "a segment is sealed before its last batch is delivered",
    patch(
      SHARD,
      DELIVER,
      `if (!hasJustAppended || !log.isDueToRoll(this.context.services.clock.now())) ${DELIVER}`,
    ),
    ALLOW_UNDELIVERED,
  ),
  mutant(
    "new events are appended before the resend",
    patch(
      SHARD,
      DELIVER,
      `if (hasJustAppended || demand.through <= log.state.head.position) ${DELIVER}`,
    ),
    ALLOW_UNDELIVERED,
  ),
  mutant(
    { name: "a table row is replaced without its ETag", focus: "racing sinks" },
    patch("sinks/table/transaction-write.ts", '{ kind: "replace", row', '{ kind: "upsert", row'),
  ),
  mutant(
    { name: "a table row's version is not compared", focus: "racing sinks" },
    patch("sinks/table/ownership.ts", "theirs.batchId < ours", "theirs.batchId !== ours"),
  ),
  mutant(
    { name: "a complete result is replaced without its ETag", focus: "racing sinks" },
    patch("sinks/blob/writer.ts", "bytes, seen.etag", "bytes, (await this.#look(path)).etag"),
  ),
  mutant(
    { name: "a complete result's version is not compared", focus: "racing sinks" },
    patch("sinks/blob/writer.ts", "batchId) >= 0", "batchId) === 0"),
  ),
];
