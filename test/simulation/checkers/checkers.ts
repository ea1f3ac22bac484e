import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import { eventsShown } from "./archive.js";
import { checkFinalRows } from "./changes/final-rows.js";
import { OwnDestination } from "./changes/own-destination.js";
import { GenerationChecker } from "./generation-checker.js";
import { checkHold } from "./hold-checker.js";
import { HubHistory, isShuffle } from "./hub-history.js";
import { InputChecker } from "./input-checker.js";
import { LogChecker, type Writer } from "./log-checker.js";
import { ProgressChecker } from "./progress-checker.js";
import type { Letter } from "./result-checker.js";
import type { ShardLedger } from "./shard-ledger.js";
import { type Output, outputsOf, SinkChecker } from "./sink-checker.js";
import { StampChecker } from "./stamp-checker.js";
import {
  type Batch,
  type Claim,
  framesIn,
  linesIn,
  manifestIn,
  type Summary,
} from "./stored-format.js";
import { HubAnswers } from "./time/hub-answers.js";
import { violated } from "./violation.js";

interface ShardId {
  readonly stage: string;
  readonly partition: string;
}

/**
 * Sees only what the services see, as it happens, and throws a Violation at the first step that
 * breaks a guarantee. Nothing in this folder imports the engine.
 */
export class Checkers {
  readonly history = new HubHistory();
  readonly answers = new HubAnswers();
  readonly log: LogChecker;
  readonly sinks: SinkChecker;
  readonly stamps: StampChecker;
  readonly own: OwnDestination;
  readonly progress: ProgressChecker;
  readonly #input: InputChecker;
  readonly #generations = new Map<number, GenerationChecker>();

  constructor(
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {
    this.log = new LogChecker(count);
    this.sinks = new SinkChecker(count);
    this.stamps = new StampChecker(count);
    this.own = new OwnDestination(count);
    this.progress = new ProgressChecker(scenario, this.sinks, count);
    this.#input = new InputChecker(this.history, scenario.log, count);
  }

  written(name: string, bytes: Uint8Array, writer: Writer, nowMs: number): void {
    const created = this.log.written(name, bytes, writer, nowMs);
    if (name === "sim/manifest") {
      const { generation, partitions } = manifestIn(bytes);
      this.#generation(generation).manifestWritten(partitions);
    }
    if (name.endsWith("/claim"))
      this.progress.claimed(name, framesIn(bytes, name)[0] as Claim, writer.name, nowMs);
    if (created === undefined) return;
    this.#input.started(created);
    this.#generation(created.generation).shardCreated(created);
  }

  appended(name: string, bytes: Uint8Array, writer: Writer): Summary & { shard: ShardLedger } {
    const { shard, summary, body } = this.log.appended(name, bytes, writer);
    const { kind, head } = summary;
    // The next generation would drop this one's chunks, so they need not be sent before its end.
    const owed = (shard.records.at(-1)?.outputs ?? []).filter(
      ({ place }) => kind !== "retired" || !place.startsWith("chunk"),
    );
    const missing = this.sinks.undelivered(owed);
    if (missing) {
      const what = `${shard.label}: ${kind} record ${head.recordNumber}`;
      violated("4 A record implies delivery", `${what} came before ${missing} was delivered`);
    }

    checkHold(shard, head, this.log.shards, this.count);

    let outputs: Output[] = [];
    if (body.batch) {
      const logged = outputsOf(shard, head.batchId, body.batch);
      const letters = linesIn<Letter>(body.batch.deadLetters);
      const evaluated = isShuffle(shard.stage)
        ? undefined
        : eventsShown(this.scenario, shard.stage, logged.rows, letters);
      this.#input.recorded(shard, summary, body, evaluated);
      this.#checkLoss(shard, body.batch, letters, writer);
      this.answers.committed(writer.name);
      const { manifest } = writer;
      this.#generation(shard.generation).committed({
        shard,
        head,
        batch: body.batch,
        evaluated: evaluated ?? [],
        rows: logged.rows.results ?? [],
        letters,
        known: manifest?.generation === shard.generation ? manifest.partitions : undefined,
      });
      this.sinks.committed((outputs = logged.outputs));
      for (const event of logged.events) this.stamps.committed(event);
      this.count("batch committed");
      this.progress.committed(shard, head, body.batch);
      if (body.batch.chunks.some(({ bodies }) => bodies.length > 1)) {
        this.count("batch with several chunks for one destination");
      }
    } else {
      this.#input.recorded(shard, summary, body);
    }
    shard.records.push({ position: head.position, outputs });
    this.log.advance(shard, summary, body);
    return { ...summary, shard };
  }

  overtaken(name: string, bytes: Uint8Array, writer: Writer): void {
    this.count("append lost a race");
    const shard = this.log.shards.get(name.split("/").slice(1, 4).join("/"));
    if (shard) this.progress.overtaken(framesIn(bytes, name).at(-1) as Summary, shard, writer.name);
  }

  /** The request is on its way, whether or not it will land. */
  sent(outputs: readonly Output[], sender: string): void {
    for (const output of outputs) {
      this.sinks.sent(output);
      this.progress.sent(output, sender);
    }
  }

  /** An invocation succeeded, so the host will not bring its events again. */
  acknowledged({ stage, partition }: ShardId, through: number): void {
    // Such a pipeline leaves events in the hub until its interval ends, and then fetches them.
    if (this.scenario.log === "offsets" && this.scenario.triggerIntervalMs > 0) return;
    const records = [...this.log.shards.values()]
      .filter((shard) => shard.stage === stage && shard.partition === partition)
      .flatMap((shard) => shard.records.find(({ position }) => position >= through) ?? []);
    const what = `${stage}/${partition}: an invocation succeeded, and event ${through}`;
    if (records.length === 0) violated("2 Every event once", `${what} is in no log`);
    if (records.every(({ outputs }) => this.sinks.undelivered(outputs))) {
      violated("4 A record implies delivery", `${what} is in an undelivered batch`);
    }
  }

  /** Says what is still to be done, if anything is. */
  unfinished(shards: readonly ShardId[]): string | undefined {
    const { generation } = this.log;
    for (const { stage, partition } of shards) {
      const label = `${generation}/${stage}/${partition}`;
      const shard = this.log.shards.get(label);
      if (shard === undefined || shard.isRetired) return `${label} has no open log`;
      const unread = this.history
        .of(stage, partition)
        .findIndex((_, sequence) => sequence > shard.head.evaluatedThrough);
      if (unread !== -1) return `${label} has not evaluated event ${unread}`;
      const missing = this.sinks.undelivered(shard.records.at(-1)?.outputs ?? []);
      if (missing) return `${label} has not delivered ${missing}`;
    }
    const { results, fates } = this.#generation(generation);
    const { feed } = this.scenario;
    if (feed) {
      const table = this.sinks.changedRows.rowsOf(generation);
      checkFinalRows(feed, fates, { table, own: this.own.rowsOf(generation) }, this.count);
    }
    return results.unfinished();
  }

  #checkLoss(shard: ShardLedger, { lost }: Batch, letters: Letter[], writer: Writer): void {
    if (lost === undefined) return;
    const isAgreed = writer.acceptsLoss || this.scenario.onDataLoss === "continue";
    if (!isAgreed || !letters.some(({ code }) => code === "DATA_LOSS")) {
      const problem = `events ${lost.from}–${lost.through} were given up silently`;
      violated("2 Every event once", `${shard.label}: ${problem}`);
    }
    this.count("loss accepted");
  }

  #generation(generation: number): GenerationChecker {
    const checker =
      this.#generations.get(generation) ??
      new GenerationChecker(this.scenario, this.history, this.answers, this.count);
    this.#generations.set(generation, checker);
    return checker;
  }
}
