import { isDeepStrictEqual } from "node:util";
import { OnceflowError } from "../../errors.js";
import { tooNew } from "../../log/frame.js";
import type { Feature, Manifest, PlanOutline } from "../../log/manifest.js";
import { formatOf } from "../../log/old-cells.js";
import type { StepShape } from "../../log/step-data.js";
import { isNamesake } from "../../pipeline/namesakes.js";
import { ledgersIn } from "../../pipeline/ledgers.js";
import { nodesOfKind, type StatefulNode } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { writtenNodes } from "../../pipeline/planner.js";
import { channelIdOf, timePathsOf } from "../../pipeline/time-paths.js";

/** Compares what is stored with the code that is running, and says what may follow from it. */

export function shapeOf({ definition, version }: StatefulNode): StepShape {
  const { layout, columns, cellFormat } = definition;
  return { layout, columns, version, ...(cellFormat && { format: cellFormat.version }) };
}

export function outlineOf(plan: Plan): PlanOutline {
  const { stages, nodes } = plan;
  const timedChannels = stages.flatMap((stage) =>
    timePathsOf(plan).incoming(stage).map(channelIdOf),
  );
  const ledgers = ledgersIn(nodes);
  const byName = (a: { name: string }, b: { name: string }): number => (a.name < b.name ? -1 : 1);
  const steps = stages.flatMap((stage) =>
    nodesOfKind(stage.nodes, "stateful").map((step) => ({
      name: step.name,
      stage: stage.name,
      shape: shapeOf(step),
    })),
  );
  return {
    stages: stages.map(({ name, hub }) => ({ name, hub })).sort(byName),
    steps: steps.sort(byName),
    sinks: nodesOfKind(nodes, "sink").map((sink) => sink.name),
    rest: [
      ...writtenNodes(nodes).map(({ name, inputs }) => [name, ...inputs].join(" < ")),
      ...nodesOfKind(nodes, "source").map(({ source }) => `idle after ${source.idleTimeoutMs}`),
    ],
    ...(timedChannels.length > 0 && { timedChannels }),
    ...(ledgers.length > 0 && { ledgers }),
  };
}

/** Whether the manifest is of this very code, if perhaps from before a feature that it uses. */
export function isSamePlan({ plan: stored, features }: Manifest, outline: PlanOutline): boolean {
  const { timedChannels } = outline;
  const predatesTime = timedChannels !== undefined && !features.includes("time in logs");
  const completed = predatesTime ? { ...stored, timedChannels } : stored;
  return isDeepStrictEqual(withoutFormats(completed), withoutFormats(outline));
}

/** The layout of cells comes with the onceflow package, and is no part of the user's code. */
function withoutFormats(outline: PlanOutline): PlanOutline {
  const steps = outline.steps.map((step) => ({ ...step, shape: { ...step.shape, format: 1 } }));
  return { ...outline, steps };
}

/** Throws if a newer onceflow has laid out the step's cells. */
function checkFormat(plan: Plan, step: StatefulNode, stored: StepShape): void {
  const newest = formatOf(shapeOf(step));
  if (formatOf(stored) <= newest) return;
  throw tooNew(`pipeline "${plan.name}": the state of "${step.name}"`, formatOf(stored), newest);
}

export function featuresOf(plan: Plan): Feature[] {
  const features: Feature[] = timePathsOf(plan).crossesShuffle ? ["time in logs"] : [];
  const steps = nodesOfKind(plan.nodes, "stateful");
  if (steps.some(({ definition }) => definition.cellFormat)) features.push("indexes in state");
  if (steps.some(({ definition }) => definition.hasLateness)) features.push("lateness");
  if (ledgersIn(plan.nodes).length > 0) features.push("changes");
  return features;
}

/** What a stored step or sink is called now; undefined if the user has discarded it. */
export function currentNameOf({ settings }: Plan, stored: string): string | undefined {
  return settings.discard.has(stored) ? undefined : (settings.renamed.get(stored) ?? stored);
}

export function planChanged(plan: Plan, problem: string): OnceflowError {
  return new OnceflowError("PLAN_CHANGED", `pipeline "${plan.name}": ${problem}`);
}

export function nameIsGone(plan: Plan, what: string, name: string): OnceflowError {
  const quoted = JSON.stringify(name);
  return planChanged(
    plan,
    `there ${what} ${quoted}, which this code lacks. Restore it, or add to the pipeline's options ` +
      `renamed: { ${quoted}: "new name" } or discard: [${quoted}].`,
  );
}

/** The step that continues stored state; undefined if it is discarded. Throws if none can. */
export function successorOf(plan: Plan, name: string, stored: StepShape): StatefulNode | undefined {
  const currentName = currentNameOf(plan, name);
  if (currentName === undefined) return undefined;
  const step = nodesOfKind(plan.nodes, "stateful").find((node) => node.name === currentName);
  if (step === undefined) throw nameIsGone(plan, "is stored state of step", name);

  const shape = shapeOf(step);
  const refuse = (problem: string): Error => planChanged(plan, `step "${step.name}" ${problem}`);
  if (shape.layout !== stored.layout) {
    throw refuse(
      `was ${stored.layout} and is now ${shape.layout}, so its state no longer fits. Change it ` +
        `back, or give the step a new name and add discard: ["${name}"] to the pipeline's options.`,
    );
  }
  checkFormat(plan, step, stored);
  if (shape.version < stored.version) {
    throw new OnceflowError(
      "STALE_CODE",
      `pipeline "${plan.name}": step "${step.name}" has version ${shape.version}, and its state ` +
        `has ${stored.version}. To go back, deploy version ${stored.version + 1} with a migrate.`,
    );
  }
  if (shape.version === stored.version && !isDeepStrictEqual(shape.columns, stored.columns)) {
    const remedy =
      step.definition.canMigrate === false
        ? `Give it a new name, and add discard: ["${name}"] to the pipeline's options.`
        : `Add version: ${stored.version + 1} and a migrate, such as (stored) => stored, which ` +
          "keeps those that remain and starts new ones empty.";
    throw refuse(`has other aggregates than its state. ${remedy}`);
  }
  if (shape.version > stored.version && step.migrate === undefined) {
    throw refuse(`has a new version but no migrate function for its state. Add one.`);
  }
  return step;
}

/** Throws unless this plan can take over from the one that was deployed before. */
export function checkSuccession(plan: Plan, before: PlanOutline): void {
  const now = outlineOf(plan);
  const reset = "Changing the stages needs `onceflow reset`, which starts from empty state.";
  if (!isDeepStrictEqual(now.stages, before.stages)) {
    const hubs = ({ stages }: PlanOutline): string =>
      stages.map(({ name, hub }) => (isNamesake(name) ? name : hub)).join(", ");
    throw planChanged(plan, `it read ${hubs(before)} and now reads ${hubs(now)}. ${reset}`);
  }
  const taken = new Set<StatefulNode>();
  for (const { name, stage, shape } of before.steps) {
    const step = successorOf(plan, name, shape);
    if (step === undefined) continue;
    if (taken.has(step)) {
      throw planChanged(plan, `two steps' state would become that of "${step.name}". Discard one.`);
    }
    taken.add(step);
    const newStage = now.steps.find((candidate) => candidate.name === step.name)?.stage;
    if (newStage !== stage) {
      throw planChanged(plan, `step "${step.name}" moved from ${stage} to ${newStage}. ${reset}`);
    }
  }
}
