import { deadLetterCodeOf, hasCode, messageOf, OnceflowError } from "../../errors.js";
import type { Manifest } from "../../log/manifest.js";
import { shardLabel } from "../../log/paths.js";
import type { Batch, Head, SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import type { Evaluation, Refused } from "../../operators/runtime/evaluation.js";
import { type Flow, withItems } from "../../operators/runtime/flow.js";
import type { Item } from "../../operators/runtime/item.js";
import type { StepResult } from "../../operators/runtime/step-runner.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Node } from "../../pipeline/nodes.js";
import type { HubEvent } from "../../ports/hub.js";
import type { Services } from "../../ports/services.js";
import type { ShardContext } from "../context.js";
import { DeadLetterList } from "../dead-letters/letters.js";
import { type ListedLetter, reentryOf, takeBack } from "../dead-letters/reentry.js";
import type { ShuffleInput } from "../shuffle/input.js";
import type { ShuffleOutput } from "../shuffle/output.js";
import type { BatchNews } from "../time/weigh-news.js";
import { overlayOf } from "./engine-steps.js";
import type { SourceInput } from "./source-input.js";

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

/** One pass of a stage's steps over a batch. It changes nothing that is committed. */
export class BatchRun implements Evaluation {
  readonly batch: Evaluation["batch"];
  readonly services: Services;
  readonly seenUntilMs: number | undefined;
  readonly head: Head;
  readonly letters = new DeadLetterList();
  readonly made: Made = { arrivals: [], results: new Map(), outputs: [], rowsBySink: [] };
  /** By step. */
  readonly overlays = new Map<string, StepState>();
  #redriven: ReadonlyMap<Node, readonly Item[]> | undefined;

  constructor(
    readonly context: ShardContext,
    private readonly state: ShardState,
    readonly input: BatchInput,
  ) {
    this.batch = input.batch;
    this.services = context.services;
    this.head = state.head;
    this.seenUntilMs =
      context.stage.kind === "shuffle" ? input.news?.news.askedAtMs : input.drainedAtMs;
  }

  stateOf(step: string): StepState {
    const overlay = this.overlays.get(step) ?? overlayOf(this.state, step);
    this.overlays.set(step, overlay);
    return overlay;
  }

  /** For the step that takes the hub's events, since its state marks the letters. */
  async takeBackLetters(): Promise<void> {
    const { context, input } = this;
    this.#redriven = await takeBack(context, this.stateOf("$input"), input.redriven, this);
  }

  /** The flow, behind any dead letters that go back in at this node. */
  withRedriven(node: Node, flow: Flow): Flow {
    const items = this.#redriven?.get(node);
    return items ? withItems(flow, [...items, ...flow.items]) : flow;
  }

  readonly refuse = (step: string, refused: Refused, error: unknown): void => {
    if (hasCode(error)) throw error;
    const { plan, stage, address } = this.context;
    const code = deadLetterCodeOf(error);
    if (plan.settings.onError === "halt" && code !== "LATE" && code !== "DATA_LOSS") {
      throw new OnceflowError(
        "HALTED",
        `${shardLabel(address)}: step "${step}" refused ${refused.uid ?? "an event"} (${code}: ` +
          `${messageOf(error)}). Deploy code that takes it, or set onError: "dead-letter".`,
        { cause: error },
      );
    }
    this.letters.add(step, refused, code, error, reentryOf(plan, stage, step, refused, code));
  };
}
