import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import { cursorsAround } from "./cursor.js";
import { Fates, idsIn, miscounted } from "./fates.js";
import { type HubHistory, isShuffle } from "./hub-history.js";
import { lateAtMs, rowLateAtMs } from "./lateness.js";
import { blamedWrongly, type Letter, ResultChecker } from "./result-checker.js";
import type { ShardLedger } from "./shard-ledger.js";
import type { Row } from "./sink-checker.js";
import { firstStepOf, type TimedStep, timedStepsOf } from "./steps.js";
import { type Batch, chunkIn, type Head, recordsIn } from "./stored-format.js";
import type { HubAnswers } from "./time/hub-answers.js";
import { SilenceChecker } from "./time/silence-checker.js";
import { SourceTimeline } from "./time/source-timeline.js";
import { StepWatermarks } from "./time/step-watermarks.js";

/** Stands in place of an id for a record that takes a row back, and so holds no event. */
const A_DELETE = "a delete";

/** A batch, as it is being committed. */
export interface Commit {
  readonly shard: ShardLedger;
  readonly head: Head;
  readonly batch: Batch;
  /** The sequence numbers that a source took. */
  readonly evaluated: readonly number[];
  readonly rows: Row[];
  readonly letters: readonly Letter[];
  /** The partitions in the writer's manifest, if that is of this generation. */
  readonly known: readonly string[] | undefined;
}

/** Follows one generation's events from their sources, through the shuffles, to the results. */
export class GenerationChecker {
  readonly results: ResultChecker;
  readonly fates: Fates;
  readonly #steps: TimedStep[];
  readonly #silence: SilenceChecker;
  readonly #chunksMet = new Set<string>();

  constructor(
    private readonly scenario: Scenario,
    private readonly history: HubHistory,
    answers: HubAnswers,
    private readonly count: Count,
  ) {
    this.#steps = timedStepsOf(scenario);
    this.fates = new Fates((reading) => lateAtMs(scenario, reading));
    this.#silence = new SilenceChecker(scenario, answers, count);
    this.results = new ResultChecker(scenario, this.#steps, this.fates, this.#silence, count);
  }

  shardCreated(shard: ShardLedger): void {
    if (isShuffle(shard.stage)) return;
    const events = this.history.of(shard.stage, shard.partition);
    const timeline = new SourceTimeline(shard, events, this.scenario, this.count);
    this.#silence.sources.set(timeline.name, timeline);
  }

  manifestWritten(partitions: readonly string[]): void {
    if (this.#silence.original.length === 0) this.#silence.original = partitions;
  }

  committed(commit: Commit): void {
    const { shard, batch, rows, letters, known = this.#silence.original } = commit;
    const watermarks = new StepWatermarks(shard, batch);
    if (isShuffle(shard.stage)) this.#takeChunks(commit, watermarks);
    else this.#takeEvents(commit, watermarks);
    for (const step of this.#steps) {
      const watermarkMs = watermarks.after(step);
      if (watermarkMs <= watermarks.before(step)) continue;
      this.#silence.moved(shard, step, watermarkMs, known);
      if (isShuffle(shard.stage) && batch.progress.events === 0) {
        this.count("watermark moved with no chunk");
      }
    }

    const events = this.history.of(shard.stage, shard.partition);
    for (const letter of letters) {
      const isGarbage = letter.code === "UNDECODABLE" && !isShuffle(shard.stage);
      if (isGarbage && events[letter.sequenceNumber]?.reading === undefined) continue;
      if (letter.code === "KILLS_PROCESS" && letter.step === shard.stage) {
        const what = `event ${letter.sequenceNumber} of ${shard.label}`;
        if (events[letter.sequenceNumber]?.reading?.kills !== "source") blamedWrongly(what);
        this.count("event set aside at its source");
        continue;
      }
      if (letter.code !== "DATA_LOSS") this.results.deadLetter(letter, watermarks);
    }
    // Sinks sort their rows. Where those have no turn, state only grows, which gives their order.
    const turnOf = (row: Row): number => Number(row.turn ?? idsIn(row).length);
    rows.sort((a, b) => turnOf(a) - turnOf(b));
    for (const row of rows) this.results.row(row, watermarks);
  }

  #takeEvents({ shard, head, evaluated }: Commit, watermarks: StepWatermarks): void {
    const timeline = this.#silence.sources.get(
      `${shard.stage}/${shard.partition}`,
    ) as SourceTimeline;
    const step = this.scenario.isShuffled ? undefined : firstStepOf(this.#steps, shard.stage);
    timeline.evaluatedThrough = head.evaluatedThrough;
    for (const event of evaluated.flatMap((sequence) => timeline.take(sequence) ?? [])) {
      this.fates.taken.set(event.reading.id, event);
      if (step) this.#silence.met(event, step, watermarks.before(step));
    }
  }

  #takeChunks({ shard, head, batch }: Commit, watermarks: StepWatermarks): void {
    const { lost, fromSequenceNumber } = batch;
    const events = this.history.of(shard.stage, shard.partition);
    const { before, after } = cursorsAround(shard, batch);
    const through = after?.sequenceNumber ?? head.evaluatedThrough;
    if (after && (through <= head.evaluatedThrough || through > head.position)) {
      miscounted(`${shard.label}: chunk ${through} is half read, and does not wait in the log`);
    }
    for (let sequence = fromSequenceNumber; sequence <= through; sequence++) {
      const isLost = lost !== undefined && sequence >= lost.from && sequence <= lost.through;
      const chunk = chunkIn(events[sequence]?.body as Uint8Array);
      const { generation, stage, partition } = chunk.from;
      const name = `${stage}/${partition}/${chunk.number} to ${shard.label}`;
      if (generation !== shard.generation || this.#chunksMet.has(name)) continue;
      const from = before?.sequenceNumber === sequence ? before.records : 0;
      const to = after?.sequenceNumber === sequence ? after.records : undefined;
      if (to === undefined) this.#chunksMet.add(name);
      const { values, details } = recordsIn(chunk);
      const ids = values
        .map((value, index) => (details?.deletes?.includes(index) ? [A_DELETE] : idsIn(value)))
        .slice(from, to)
        .flat();
      if (isLost) this.#lose(ids);
      else for (const id of ids) if (id !== A_DELETE) this.#arrive(shard, id, stage, watermarks);
    }
  }

  #lose(ids: readonly string[]): void {
    for (const id of ids) this.fates.maybeLost.add(id);
    if (ids.length > 0) this.count("shuffled records lost");
  }

  #arrive(shard: ShardLedger, id: string, fromStage: string, watermarks: StepWatermarks): void {
    const event = this.fates.event(id);
    const isInRow = isShuffle(fromStage);
    const step = isInRow ? this.#steps.at(-1) : firstStepOf(this.#steps, event.hub);
    if (step === undefined) return;
    if (!isInRow) this.#silence.arrived(shard, event);
    // A row leaves only when its window closes, so a watermark short of that has overtaken nothing.
    const watermarkMs = watermarks.before(step);
    if (isInRow && watermarkMs < rowLateAtMs(this.scenario, event.reading)) return;
    this.#silence.met(event, step, watermarkMs);
  }
}
