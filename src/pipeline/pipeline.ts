import { invalidPipeline } from "../errors.js";
import type { BuiltInSink, Resource } from "../ports/sink.js";
import { checkFunction, checkName } from "../options/checks.js";
import { Graph } from "./graph.js";
import { hubNameOf } from "./namesakes.js";
import { LEDGERS } from "./ledgers.js";
import { APPEND_ONLY, type Node } from "./nodes.js";
import { type PipelineOptions, settingsOf } from "./options.js";
import { asPipeline, type Pipeline, type Plan } from "./plan.js";
import { planFrom } from "./planner.js";
import { type SourceOptions, sourceSettingsOf } from "./source-options.js";
import { StreamBuilder } from "./stream-builder.js";
import type { PipelineBuilder, Stream } from "./streams.js";

/** Defines a pipeline, and refuses one that cannot work. Its stored data belongs to `name`. */
export function pipeline(
  name: string,
  build: (p: PipelineBuilder) => unknown,
  options: PipelineOptions = {},
): Pipeline {
  const where = `pipeline "${checkName(name, "pipeline", "pipeline")}"`;
  const settings = settingsOf(name, options);
  const graph = new Graph(name);
  const built = checkFunction(
    build,
    where,
  )({
    eventHub<T>(hub: string, sourceOptions: SourceOptions<T> = {}): Stream<T> {
      const source = sourceSettingsOf(hub, sourceOptions as SourceOptions<unknown>);
      const node = graph.add({ kind: "source", name: hub, inputs: [], shape: APPEND_ONLY, source });
      return new StreamBuilder(graph, node, false) as unknown as Stream<T>;
    },
  });
  if (built instanceof Promise) throw invalidPipeline(where, "the build function cannot be async.");

  const nodes = graph.finish(settings);
  const plan = planFrom({ name, settings, nodes, resources: nodes.flatMap(resourcesOf) }, [
    LEDGERS,
  ]);
  checkFetching(plan, where);
  checkShuffleHubs(plan, graph);
  return asPipeline(plan);
}

function resourcesOf(node: Node): readonly Resource[] {
  if (node.kind === "transform") return node.resources ?? [];
  if (node.kind !== "sink") return [];
  return (node.sink as Partial<BuiltInSink<unknown, unknown>>).resources ?? [];
}

function checkShuffleHubs({ nodes, stages }: Plan, graph: Graph): void {
  for (const { hub, connection } of stages.filter(({ kind }) => kind === "shuffle")) {
    const isIt = (other: Resource): boolean =>
      other.kind === "hub" &&
      other.name.toLowerCase() === hub.toLowerCase() &&
      other.connection === connection;
    const user = nodes.find((node) =>
      node.kind === "source"
        ? isIt({ kind: "hub", name: hubNameOf(node.name), connection: node.source.connection })
        : resourcesOf(node).some(isIt),
    );
    if (user === undefined) continue;
    throw invalidPipeline(
      graph.at(user.name),
      `"${hub}" carries this pipeline's own shuffle. Use another hub, or set shuffle.hubPrefix.`,
    );
  }
}

function checkFetching({ settings, stages }: Plan, where: string): void {
  if (settings.log !== "offsets" || settings.triggerIntervalMs === 0) return;
  const stage = stages.find(({ fetchConsumerGroup }) => fetchConsumerGroup === undefined);
  if (stage === undefined) return;
  throw invalidPipeline(
    where,
    `with log: "offsets", events that wait for the trigger interval are read from "${stage.hub}" ` +
      'again, which needs a fetchConsumerGroup. Give one, or use log: "events".',
  );
}
