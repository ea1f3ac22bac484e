// Namesakes are hubs of one name that a pipeline reads in different namespaces. Each is called
// `<hub>@<connection>` in its stage, its function, its uids and its dead letters. No hub's own name
// has an "@", and none of this depends on which of them was defined first.
import type { SourceNode } from "./nodes.js";
import type { Plan } from "./plan.js";

export function namesakeName(hub: string, connection: string): string {
  return `${hub}@${connection}`;
}

/** The name in Azure of the hub that a source stands for. */
export function hubNameOf(source: string): string {
  return source.split("@")[0] as string;
}

export function isNamesake(source: string): boolean {
  return source.includes("@");
}

/** Renames a new source and its namesakes among the others. False if one of them is the same hub. */
export function tellApart(added: SourceNode, others: readonly SourceNode[]): boolean {
  const hub = added.name.toLowerCase();
  const namesakes = others.filter(({ name }) => hubNameOf(name).toLowerCase() === hub);
  if (namesakes.some((other) => settingOf(other) === settingOf(added))) return false;
  for (const node of namesakes.length === 0 ? [] : [added, ...namesakes]) {
    const name = namesakeName(hubNameOf(node.name), node.source.connection);
    Object.assign(node, { name, source: { ...node.source, hub: name } });
  }
  return true;
}

/** As the host compares the names of settings. */
function settingOf({ source }: SourceNode): string {
  return source.connection.replaceAll(":", "__").toLowerCase();
}

/** For hubs in memory, which share one namespace: each namesake reads a hub with its full name. */
export function inOneNamespace(plan: Plan): Plan {
  const stages = plan.stages.map((stage) =>
    isNamesake(stage.name) ? { ...stage, hub: stage.name } : stage,
  );
  return { ...plan, stages };
}

/** The connections through which these plans read a namesake. */
export function namesakeConnectionsOf(plans: readonly Plan[]): string[] {
  return plans
    .flatMap(({ stages }) => stages)
    .filter(({ name }) => isNamesake(name))
    .map(({ connection }) => connection);
}
