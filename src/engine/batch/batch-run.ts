import {
  type DeadLetterCode,
  deadLetterCodeOf,
  hasCode,
  messageOf,
  OnceflowError,
} from "../../errors.js";
import type { Manifest } from "../../log/manifest.js";
import { shardLabel } from "../../log/paths.js";
import type { Batch, Head, SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import type { Evaluation, Refused, SetAside } from "../../operators/runtime/evaluation.js";
import { type Flow, withItems } from "../../operators/runtime/flow.js";
import { Gauge, UNLIMITED } from "../../operators/runtime/gauge.js";
import type { Item } from "../../operators/runtime/item.js";
import type { KeptResults } from "../../operators/runtime/kept-results.js";
import type { StepResult } from "../../operators/runtime/step-runner.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Touched } from "../../operators/runtime/touched.js";
import type { Node } from "../../pipeline/nodes.js";
import type { HubEvent } from "../../ports/hub.js";
import type { Services } from "../../ports/services.js";
import type { ShardContext } from "../context.js";
import { DeadLetterList } from "../dead-letters/letters.js";
import { type ListedLetter, reentryOf, takeBack } from "../dead-letters/reentry.js";
import type { ShuffleInput } from "../shuffle/input.js";
import type { ShuffleOutput } from "../shuffle/output.js";
import { statefulStepsBefore } from "../steps/stage-steps.js";
import type { Step } from "../steps/step.js";
import type { BatchNews } from "../time/weigh-news.js";
import type { Bounds, Stop, Taken } from "./bounds.js";
import { overlayOf } from "./engine-steps.js";
import type { SourceInput } from "./source-input.js";

/** A step that has run for this long, with records still to come, is given fewer. */
export const STEP_FOR_MS = 60_000;

/**
 * For a batch that only goes on with what is due. The rows of a larger one outlive the young heap,
 * and each collection of the old heap then has to trace all the state.
 */
const RESUMED_FIRINGS = 2000;

/** These are no fault of the code, or are what an operator has asked for. */
const NEVER_HALT = new Set<DeadLetterCode>(["LATE", "DATA_LOSS", "SKIPPED"]);

/** The work on offer. A batch may take less. */
export interface BatchInput {
  readonly batch: Evaluation["batch"];
  readonly manifest: Manifest;
  readonly planVersion: number;
  /** The waiting events, then the new ones. */
  readonly events: readonly HubEvent[];
  readonly lost: SequenceRange | undefined;
  readonly acceptsLoss: boolean;
  /** When the hub confirmed that it holds nothing past these events, if it did. */
  readonly drainedAtMs: number | undefined;
  /** For a shuffle shard: how far its senders have come, beyond what their chunks say. */
  readonly news: BatchNews | undefined;
  readonly isEndOfInput: boolean;
  /** Dead letters to put back in. */
  readonly redriven: readonly ListedLetter[];
  readonly setAside?: SetAside | undefined;
}

/** What the steps leave for the batch's record, besides their state. */
export interface Made {
  /** The records that came from the hub. */
  readonly arrivals: Flow[];
  source?: SourceInput;
  shuffled?: ShuffleInput;
  readonly results: Map<Node, StepResult>;
  readonly outputs: Batch["outputs"][number][];
  readonly rowsBySink: [sink: string, rows: number][];
  sent?: ShuffleOutput;
}

/** One attempt at a batch, as its steps see it. It changes nothing that is committed. */
export class BatchRun implements Evaluation {
  readonly services: Services;
  readonly head: Head;
  readonly callbackTimeoutMs: number;
  readonly setAside: SetAside | undefined;
  readonly letters = new DeadLetterList();
  readonly made: Made = { arrivals: [], results: new Map(), outputs: [], rowsBySink: [] };
  /** By step. */
  readonly overlays = new Map<string, StepState>();
  readonly gauges = new Map<Step, Gauge>();
  readonly redriven: readonly ListedLetter[];
  readonly resumes: readonly string[];
  /** The greatest share of an allowance that a step has used. */
  readonly load = { bytes: 0, time: 0 };
  gauge: Gauge;
  // These are final once the first step has said what it takes.
  batch: Evaluation["batch"];
  taken: Taken = { events: 0, hasBegunNext: false, records: 0, lastSlot: 0 };
  seenUntilMs: number | undefined;
  lastInputSlot = 0;
  /** How many of the dead letters were not back already. */
  lettersTakenBack = 0;
  #running: { readonly step: Step; readonly inputRecords: number } | undefined;
  #reentering: ReadonlyMap<Node, readonly Item[]> | undefined;

  constructor(
    readonly context: ShardContext,
    readonly state: ShardState,
    readonly input: BatchInput,
    readonly bounds: Bounds,
    readonly kept: KeptResults,
  ) {
    this.batch = input.batch;
    this.services = context.services;
    this.head = state.head;
    this.callbackTimeoutMs = context.plan.settings.callbackTimeoutMs;
    this.setAside = input.setAside;
    this.resumes = bounds.takesInput ? [] : (state.head.unfinished ?? []);
    this.redriven = bounds.takesInput ? input.redriven.slice(0, bounds.records) : [];
    this.gauge = new Gauge(UNLIMITED, context.services.clock);
  }

  get eventsOnOffer(): readonly HubEvent[] {
    if (!this.bounds.takesInput) return [];
    const { events } = this.input;
    const last = this.setAside?.last?.sequenceNumber;
    return last === undefined ? events : events.filter((event) => event.sequenceNumber <= last);
  }

  /** Whether it leaves some of the events on offer for a later batch. */
  get isCut(): boolean {
    return this.taken.events < this.input.events.length;
  }

  get records(): number {
    return Math.max(this.taken.records, this.redriven.length);
  }

  get pausedSteps(): string[] {
    return [...this.made.results].filter(([, result]) => result.isPaused).map(([{ name }]) => name);
  }

  /** Whether the next batch would start from anywhere new. */
  get hasProgress(): boolean {
    return (
      this.records + this.taken.events > 0 ||
      [...this.gauges.values()].some(({ firings }) => firings > 0) ||
      this.pausedSteps.some((name) => !this.head.unfinished?.includes(name))
    );
  }

  /** Where the running step stands. */
  get stop(): Stop {
    const { step, inputRecords } = this.#running!;
    // An exempt step heeds no limit, so giving it a lower one would change nothing.
    const before = statefulStepsBefore(this.context.plan, this.context.stage, step).filter(
      (other) => !this.bounds.exempt.has(other),
    );
    return {
      step,
      records: this.records,
      share: Math.min(1, this.gauge.records / inputRecords || 0),
      firedBefore: new Map(before.map((other) => [other, this.gauges.get(other)?.firings ?? 0])),
    };
  }

  /** Runs one step under its allowance. */
  async measure<T>(step: Step, inputRecords: number, run: () => T | Promise<T>): Promise<T> {
    const { maxStepBytes } = this.context.plan.settings;
    // A complete result is whole in every batch, so a smaller batch would not make it less.
    const isWhole = step.node?.shape.emit === "complete";
    const usual = this.resumes.length > 0 ? RESUMED_FIRINGS : Infinity;
    const firings = Math.min(this.bounds.firings.get(step) ?? Infinity, usual);
    const limits = isWhole
      ? { bytes: Infinity, ms: Infinity }
      : { bytes: maxStepBytes, ms: STEP_FOR_MS };
    const allowance = this.bounds.exempt.has(step) ? UNLIMITED : { ...limits, firings };
    const gauge = (this.gauge = new Gauge(allowance, this.services.clock));
    this.gauges.set(step, gauge);
    this.#running = { step, inputRecords };
    const result = await run();
    this.load.bytes = Math.max(this.load.bytes, gauge.bytes / limits.bytes);
    this.load.time = Math.max(this.load.time, gauge.elapsedMs / limits.ms);
    return result;
  }

  /** For the step that takes the hub's events, to say how many it has taken. */
  take(taken: Taken): void {
    const { input, head } = this;
    this.taken = taken;
    this.lastInputSlot = taken.lastSlot;
    // Only a shard that has taken all that its own hub holds can count that hub's silence.
    const drainedAtMs = this.isCut ? undefined : input.drainedAtMs;
    this.seenUntilMs =
      this.context.stage.kind === "shuffle" ? input.news?.news.askedAtMs : drainedAtMs;
    if (!this.isCut) return;
    const before = taken.events < this.state.waiting.length ? head.evaluatedThrough : head.position;
    const last = input.events[taken.events - 1]?.sequenceNumber ?? before;
    this.batch = { ...input.batch, throughSequenceNumber: Math.max(before, last) };
  }

  readonly stateOf = (step: string): StepState => {
    const overlay = this.overlays.get(step) ?? overlayOf(this.state, step);
    this.overlays.set(step, overlay);
    return overlay;
  };

  readonly touchedBy = (step: string): Touched | undefined =>
    [...this.made.results].find(([{ name }]) => name === step)?.[1].touched;

  /** For the step that takes the hub's events, since its state marks the letters. */
  async takeBackLetters(): Promise<void> {
    const { byNode, letters } = await takeBack(
      this.context,
      this.stateOf("$input"),
      this.redriven,
      this,
    );
    this.#reentering = byNode;
    this.lettersTakenBack = letters;
  }

  /** The flow, behind any dead letters that go back in at this node. */
  withRedriven(node: Node, flow: Flow): Flow {
    const items = this.#reentering?.get(node);
    return items ? withItems(flow, [...items, ...flow.items]) : flow;
  }

  readonly refuse = (step: string, refused: Refused, error: unknown): void => {
    if (hasCode(error)) throw error;
    const { plan, stage, address } = this.context;
    const code = deadLetterCodeOf(error);
    if (plan.settings.onError === "halt" && !NEVER_HALT.has(code)) {
      throw new OnceflowError(
        "HALTED",
        `${shardLabel(address)}: step "${step}" refused ${refused.uid ?? "an event"} (${code}: ` +
          `${messageOf(error)}). Deploy code that takes it, run \`onceflow skip --event\`, ` +
          'or set onError: "dead-letter".',
        { cause: error },
      );
    }
    this.letters.add(step, refused, code, error, reentryOf(plan, stage, step, refused, code));
  };
}
