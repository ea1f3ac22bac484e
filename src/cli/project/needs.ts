import { isNamesake } from "../../pipeline/namesakes.js";
import type { Plan } from "../../pipeline/plan.js";
import type { Resource } from "../../ports/sink.js";

export type Use = "source" | "shuffle" | "sink" | "lookup" | "log";

/** One thing in Azure that an app's pipelines use. */
export interface Need extends Resource {
  readonly uses: readonly Use[];
  /** Of a hub: the groups that triggers read, and those that gaps are fetched through. */
  readonly triggerGroups: readonly string[];
  readonly fetchGroups: readonly string[];
  /** Of a shuffle hub, if the pipeline sets `shuffle.partitions`. */
  readonly partitions?: number | undefined;
  /** Whether a pipeline reads a hub of this name in another namespace too. */
  readonly isNamesake?: boolean | undefined;
}

/** Each resource once, in order of name. Azure ignores the case of all these names. */
export function needsOf(plans: readonly Plan[]): Need[] {
  const merged = new Map<string, Need>();
  for (const need of plans.flatMap(needsOfPlan)) {
    const key = [need.kind, need.name, need.connection].join(" ").toLowerCase();
    const known = merged.get(key) ?? need;
    merged.set(key, {
      ...known,
      uses: distinct([...known.uses, ...need.uses]),
      triggerGroups: distinct([...known.triggerGroups, ...need.triggerGroups]),
      fetchGroups: distinct([...known.fetchGroups, ...need.fetchGroups]),
      partitions: known.partitions ?? need.partitions,
      isNamesake: known.isNamesake || need.isNamesake,
    });
  }
  return [...merged.keys()].sort().map((key) => merged.get(key) as Need);
}

function needsOfPlan({ settings, stages, nodes, resources }: Plan): Need[] {
  const noGroups = { triggerGroups: [], fetchGroups: [] };
  const looked = nodes.flatMap((node) => (node.kind === "transform" && node.resources) || []);
  const { container, connection } = settings;
  return [
    { kind: "container", name: container, connection, uses: ["log"], ...noGroups },
    ...stages.map((stage): Need => ({
      kind: "hub",
      name: stage.hub,
      connection: stage.connection,
      uses: [stage.kind],
      triggerGroups: [stage.consumerGroup],
      fetchGroups: stage.fetchConsumerGroup === undefined ? [] : [stage.fetchConsumerGroup],
      partitions: stage.width,
      isNamesake: isNamesake(stage.name),
    })),
    ...resources.map((resource): Need => ({
      ...resource,
      uses: [looked.includes(resource) ? "lookup" : "sink"],
      ...noGroups,
    })),
  ];
}

/** The settings, other than connections, that alerts and metrics are sent by. */
export function monitorSettingsOf(plans: readonly Plan[]): string[] {
  return distinct(
    plans
      .flatMap(({ settings: { monitor } }) => [monitor.webhookSetting, monitor.graphite?.setting])
      .filter((name) => name !== undefined),
  );
}

export function isWritten({ uses }: Need): boolean {
  return uses.some((use) => use !== "source" && use !== "lookup");
}

export function labelOf(need: Resource & Pick<Need, "isNamesake">): string {
  return `${need.kind} "${need.name}"${need.isNamesake ? ` of ${need.connection}` : ""}`;
}

/** Sorted, keeping the first spelling of each name. */
export function distinct<Name extends string>(names: readonly Name[]): Name[] {
  const spellings = new Map(names.toReversed().map((name) => [name.toLowerCase(), name]));
  return [...spellings.values()].sort();
}
