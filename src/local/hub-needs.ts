import type { Plan } from "../pipeline/plan.js";
import type { HubNeed } from "./host/messages.js";

/** Every hub that the plans read or write, once each, merged with `others`. */
export function hubsNeededBy(plans: readonly Plan[], others: readonly HubNeed[] = []): HubNeed[] {
  const needs = plans.flatMap(({ stages, resources }): HubNeed[] => [
    ...stages.map(({ hub, consumerGroup, fetchConsumerGroup, width }) => ({
      name: hub,
      consumerGroups: [consumerGroup, fetchConsumerGroup ?? consumerGroup],
      partitions: width,
    })),
    ...resources
      .filter(({ kind }) => kind === "hub")
      .map(({ name }) => ({ name, consumerGroups: [] })),
  ]);
  const merged = new Map<string, HubNeed>();
  for (const { name, consumerGroups, partitions } of [...needs, ...others]) {
    const known = merged.get(name);
    merged.set(name, {
      name,
      consumerGroups: [...new Set([...(known?.consumerGroups ?? []), ...consumerGroups])],
      partitions: known?.partitions ?? partitions,
    });
  }
  return [...merged.values()];
}

/** The hub to create for a need: with `partitions`, unless the need has a number of its own. */
export function hubFor(need: HubNeed, partitions: number): HubNeed & { partitions: number } {
  return { ...need, partitions: need.partitions ?? partitions };
}
