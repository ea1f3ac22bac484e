import type { Plan } from "../pipeline/plan.js";
import type { HubNeed } from "./host/messages.js";

/** Every hub that the plans read or write, once each, merged with `others`. */
export function hubsNeededBy(plans: readonly Plan[], others: readonly HubNeed[] = []): HubNeed[] {
  const needs = plans.flatMap(({ stages, resources }): HubNeed[] => [
    ...stages.map(({ hub, consumerGroup, fetchConsumerGroup }) => ({
      name: hub,
      consumerGroups: [consumerGroup, fetchConsumerGroup ?? consumerGroup],
    })),
    ...resources
      .filter(({ kind }) => kind === "hub")
      .map(({ name }) => ({ name, consumerGroups: [] })),
  ]);
  const groups = new Map<string, string[]>();
  for (const { name, consumerGroups } of [...needs, ...others]) {
    groups.set(name, [...new Set([...(groups.get(name) ?? []), ...consumerGroups])]);
  }
  return [...groups].map(([name, consumerGroups]) => ({ name, consumerGroups }));
}
