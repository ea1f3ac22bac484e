import { type Node, nodesOfKind, type SourceSettings } from "./nodes.js";
import type { Channel, Plan, Stage } from "./plan.js";

const known = new WeakMap<Plan["stages"], TimePaths>();

export function timePathsOf(plan: Plan): TimePaths {
  const paths = known.get(plan.stages) ?? new TimePaths(plan);
  known.set(plan.stages, paths);
  return paths;
}

export function sourceOf(stage: Stage): SourceSettings | undefined {
  return nodesOfKind(stage.nodes, "source")[0]?.source;
}

/** The longest idle timeout among these source stages. */
export function idleTimeoutOf(sources: readonly Stage[]): number {
  return Math.max(...sources.map((stage) => sourceOf(stage)?.idleTimeoutMs ?? Infinity));
}

/** Names a channel in what is stored. */
export function channelIdOf({ step, port }: Channel): string {
  return `${port}:${step.name}`;
}

/** All that a node's records come through, within one stage. */
export interface Behind {
  /** The node itself is among them. */
  readonly nodes: ReadonlySet<Node>;
  readonly channels: readonly Channel[];
  /** The source stages, however many shuffles away. */
  readonly sources: readonly Stage[];
}

/** Where watermarks come from and where they matter, which follows from the plan alone. */
export class TimePaths {
  readonly #plan: Plan;
  /** The nodes that use event time, or lead to one that does. */
  readonly #timed = new Set<Node>();
  readonly #behind = new Map<Stage, Map<Node, Behind>>();

  constructor(plan: Plan) {
    this.#plan = plan;
    for (const node of plan.nodes.toReversed()) {
      if (node.kind === "stateful" && node.definition.nextDueAfter) this.#timed.add(node);
      if (this.#timed.has(node)) node.inputs.forEach((input) => this.#timed.add(input));
    }
  }

  /** Whether any watermark has to cross a shuffle. */
  get crossesShuffle(): boolean {
    return this.#plan.stages.some((stage) => this.incoming(stage).length > 0);
  }

  /** Whether a step after this node uses event time. */
  feedsTime(node: Node): boolean {
    return [...this.#timed].some(({ inputs }) => inputs.includes(node));
  }

  /** The channels into a stage whose watermark some step waits for. */
  incoming(stage: Stage): Channel[] {
    return stage.incoming.filter(({ step }) => this.#timed.has(step));
  }

  /** The same, out of a stage. */
  outgoing(stage: Stage): Channel[] {
    return stage.outgoing.filter(({ step }) => this.#timed.has(step));
  }

  sendersOf({ fromStages }: Channel): Stage[] {
    return fromStages.map((name) => this.#plan.stages.find((s) => s.name === name) as Stage);
  }

  sourcesOf(channel: Channel): Stage[] {
    return unique(this.sendersOf(channel).flatMap((s) => this.behind(s, channel.from).sources));
  }

  behind(stage: Stage, node: Node): Behind {
    const ofStage = this.#behind.get(stage) ?? new Map<Node, Behind>();
    this.#behind.set(stage, ofStage);
    const behind = ofStage.get(node) ?? this.#walkBack(stage, node);
    ofStage.set(node, behind);
    return behind;
  }

  /** The shuffle stages in which a step waits for this stage's watermark, at any remove. */
  receiversOf(stage: Stage): Stage[] {
    const next = this.#plan.stages.filter(({ name }) =>
      this.outgoing(stage).some(({ toStage }) => toStage === name),
    );
    return unique(next.flatMap((receiver) => [receiver, ...this.receiversOf(receiver)]));
  }

  /** The source stages that feed a step beyond a shuffle together with this one, itself included. */
  peersOf(source: Stage): Stage[] {
    const groups = this.receiversOf(source).flatMap((stage) =>
      nodesOfKind(stage.nodes, "stateful")
        .filter((step) => this.#timed.has(step))
        .map((step) => this.behind(stage, step).sources),
    );
    return unique(groups.filter((sources) => sources.includes(source)).flat());
  }

  /** The least watermark above this one at which the node, or one after it, can have work. */
  nextDueAfter(node: Node, watermarkMs: number): number {
    if (!this.#timed.has(node) || watermarkMs === Infinity) return Infinity;
    if (watermarkMs === -Infinity) return -Number.MAX_VALUE;
    const definition = node.kind === "stateful" ? node.definition : undefined;
    const later = this.#plan.nodes
      .filter(({ inputs }) => inputs.includes(node))
      .map((next) => {
        const holdBackMs = next.kind === "late" ? 0 : (definition?.holdBackMs ?? 0);
        return this.nextDueAfter(next, watermarkMs - holdBackMs) + holdBackMs;
      });
    return Math.min(definition?.nextDueAfter?.(watermarkMs) ?? Infinity, ...later);
  }

  #walkBack(stage: Stage, node: Node): Behind {
    const channels = stage.incoming.filter(({ step }) => step === node);
    const local = node.inputs
      .filter(
        (input, port) => stage.nodes.includes(input) && !channels.some((c) => c.port === port),
      )
      .map((input) => this.behind(stage, input));
    return {
      nodes: new Set([node, ...local.flatMap(({ nodes }) => [...nodes])]),
      channels: unique([...channels, ...local.flatMap((behind) => behind.channels)]),
      sources: unique([
        ...(node.kind === "source" ? [stage] : []),
        ...channels.flatMap((channel) => this.sourcesOf(channel)),
        ...local.flatMap(({ sources }) => sources),
      ]),
    };
  }
}

function unique<T>(items: readonly T[]): T[] {
  return [...new Set(items)];
}
