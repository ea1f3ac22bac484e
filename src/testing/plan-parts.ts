import { nodesOfKind } from "../pipeline/nodes.js";
import type { Plan } from "../pipeline/plan.js";
import { checkCount, checkOptionNames, checkText } from "../options/checks.js";
import type { MemoryHub } from "./memory-hub.js";
import type { MemoryServices } from "./memory-services.js";

/** Finds the hubs and sinks that a test names. */

/** A hub that the pipeline reads, or one partition of it. */
export interface HubPart {
  /** A source's hub or a shuffle's. Default: the source, if there is only one. */
  readonly hub?: string;
  /** Default: all. */
  readonly partition?: number;
}

export function sourceHubNamed({ stages }: Plan, name: string | undefined): string {
  const sources = stages.filter(({ kind }) => kind === "source").map(({ hub }) => hub);
  return pick(name, sources, "hub");
}

export function sinkNamed({ nodes }: Plan, name: string | undefined): string {
  const sinks = nodesOfKind(nodes, "sink").map((sink) => sink.name);
  return pick(name, sinks, "sink");
}

export function partitionsNamed(
  plan: Plan,
  services: MemoryServices,
  part: HubPart,
  where: string,
): { readonly hub: MemoryHub; readonly partitions: readonly string[] } {
  checkOptionNames(part, ["hub", "partition"], where);
  checkText(part.hub, `${where}, hub`);
  const hubs = plan.stages.map((stage) => stage.hub);
  const hub = services.hub(pick(part.hub ?? sourceHubNamed(plan, undefined), hubs, "hub"));
  const { partitions } = hub;
  if (part.partition === undefined) return { hub, partitions };
  const partition = checkCount(part.partition, 0, partitions.length - 1, `${where}, partition`);
  return { hub, partitions: [String(partition)] };
}

function pick(name: string | undefined, names: readonly string[], kind: string): string {
  const picked = name ?? (names.length === 1 ? names[0] : undefined);
  if (picked !== undefined && names.includes(picked)) return picked;
  throw new RangeError(
    `Name one ${kind} of the pipeline: ${names.map((n) => `"${n}"`).join(", ")}.`,
  );
}
