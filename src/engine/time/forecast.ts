import type { Head } from "../../log/records.js";
import { idleReachOf, type Progress } from "../../operators/runtime/flow.js";
import type { Node, StatefulNode } from "../../pipeline/nodes.js";
import type { Channel } from "../../pipeline/plan.js";
import { idleTimeoutOf, timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";
import { merge } from "./concession.js";
import { markIn } from "./marks.js";
import type { News } from "./news.js";

/** Stands for a channel that has no news, because no step waits for its watermark. */
const UNKNOWN: Progress = { watermarkMs: -Infinity, idleSinceMs: undefined };

/** What news would do to a shuffle shard. It needs only the shard's head, and none of its state. */
export class Forecast {
  /** Whether the news would make a step emit, or change a mark that a later stage waits for. */
  readonly isDue: boolean;
  readonly #context: ShardContext;
  readonly #head: Head;
  readonly #news: News;
  readonly #outputs = new Map<Node, Progress>();
  readonly #inputs = new Map<Node, Progress>();
  readonly #concessions = new Map<Node, readonly (number | undefined)[]>();
  #wouldEmit = false;

  /** By default the shard is taken to have every chunk that the news names. */
  constructor(
    context: ShardContext,
    head: Head,
    news: News,
    progressOf = (channel: Channel): Progress | undefined => news.channels.get(channel)?.progress,
  ) {
    this.#context = context;
    this.#head = head;
    this.#news = news;
    const { plan, stage } = context;
    for (const node of stage.nodes) this.#pass(node, progressOf);
    const outgoing = timePathsOf(plan).outgoing(stage);
    this.isDue = this.#wouldEmit || outgoing.some((channel) => this.#isWorthTelling(channel));
  }

  /** The watermark that this input of a step or union counts as having reached, if it is silent. */
  concessionAt(node: Node, port: number): number | undefined {
    return this.#concessions.get(node)?.[port];
  }

  #pass(node: Node, progressOf: (channel: Channel) => Progress | undefined): void {
    const { plan, stage } = this.#context;
    const paths = timePathsOf(plan);
    // A union's other branches may be in other stages.
    const inputs = node.inputs.flatMap((from, port) => {
      const channel = stage.incoming.find((c) => c.step === node && c.port === port);
      const progress = channel ? (progressOf(channel) ?? UNKNOWN) : this.#outputs.get(from);
      if (progress === undefined) return [];
      const sources = channel ? paths.sourcesOf(channel) : paths.behind(stage, from).sources;
      return [{ port, sources, ...progress }];
    });
    const { progress, concessions } = merge(inputs, (index) => {
      // A concession is as far as the other inputs have come, so a lone input makes none.
      if (inputs.length === 1) return -Infinity;
      const timeoutMs = idleTimeoutOf(inputs[index]?.sources ?? []);
      return this.#news.capOf(paths.behind(stage, node).sources, timeoutMs);
    });
    const atPort = (_: Node, port: number): number | undefined =>
      concessions[inputs.findIndex((input) => input.port === port)];
    this.#concessions.set(node, node.inputs.map(atPort));
    this.#inputs.set(node, progress);
    if (node.kind === "stateful") this.#outputs.set(node, this.#through(node, progress));
    else if (node.kind !== "late") this.#outputs.set(node, progress);
    else this.#outputs.set(node, this.#inputs.get(node.inputs[0] as Node) as Progress);
  }

  /** The progress of the step's output. It must follow the rule that ends StepRunner's batch. */
  #through({ name, definition }: StatefulNode, { watermarkMs, idleSinceMs }: Progress): Progress {
    const [, dueMs, hasRows] =
      this.#head.time?.receiver?.awaited.find(([step]) => step === name) ?? [];
    const reachMs = idleReachOf(watermarkMs, idleSinceMs, this.#news.askedAtMs);
    this.#wouldEmit ||= dueMs !== undefined && reachMs >= dueMs;
    if (hasRows) return { watermarkMs: reachMs - definition.holdBackMs, idleSinceMs: undefined };
    return { watermarkMs: watermarkMs - definition.holdBackMs, idleSinceMs };
  }

  #isWorthTelling(channel: Channel): boolean {
    const { plan, stage } = this.#context;
    const paths = timePathsOf(plan);
    const { sources } = paths.behind(stage, channel.from);
    const { watermarkMs, idleSinceMs } = this.#outputs.get(channel.from) as Progress;
    const told = markIn(this.#head.time, channel);
    if (idleSinceMs !== undefined) return told?.claim?.through !== this.#news.throughOf(sources);

    // Idle time moves a watermark without end, so it is passed on only once per idle timeout.
    const quietUntilMs = this.#head.batchTimeMs + idleTimeoutOf(sources);
    if (this.#news.areSilent(sources) && this.#news.askedAtMs < quietUntilMs) return false;
    const toldMs = told?.watermarkMs ?? -Infinity;
    return watermarkMs > toldMs && watermarkMs >= paths.nextDueAfter(channel.step, toldMs);
  }
}
