import { invalidPipeline } from "../errors.js";
import type { Plan, Stage } from "../pipeline/plan.js";
import { Connections, type Settings } from "./settings.js";

interface Registry {
  readonly plans: Plan[];
  /** How many loads are under way that want a file's pipeline but not its functions. */
  suspensions: number;
}

// One per process, since the app and the local host may each have their own copy of this module.
const REGISTRY = Symbol.for("onceflow.registry");

function registry(): Registry {
  return ((globalThis as { [REGISTRY]?: Registry })[REGISTRY] ??= { plans: [], suspensions: 0 });
}

export function registeredPlans(): readonly Plan[] {
  return registry().plans;
}

export function isRegistrationSuspended(): boolean {
  return registry().suspensions > 0;
}

/** While `load` runs, `registerPipeline` does nothing. */
export async function withoutRegistration<T>(load: () => Promise<T>): Promise<T> {
  registry().suspensions++;
  try {
    return await load();
  } finally {
    registry().suspensions--;
  }
}

/** Refuses a plan that would share a log or a consumer group with one that is registered. */
export function addPlan(plan: Plan, settings: Settings): void {
  const { plans } = registry();
  const where = `pipeline "${plan.name}"`;
  if (plans.some(({ name }) => name.toLowerCase() === plan.name.toLowerCase())) {
    throw invalidPipeline(
      where,
      "this app has already registered a pipeline with that name, and the two would share one " +
        "log. Register each pipeline once, under a name of its own.",
    );
  }
  const connections = new Connections(settings);
  const address = (stage: Stage): string => connections.hubAddress(stage.connection, stage.hub);
  for (const other of [...plans, plan]) {
    for (const ours of plan.stages) {
      for (const theirs of other.stages) {
        const clash = ours !== theirs && address(ours) === address(theirs) && clashOf(ours, theirs);
        if (clash) {
          throw invalidPipeline(where, `pipeline "${other.name}" reads hub "${ours.hub}" ${clash}`);
        }
      }
    }
  }
  plans.push(plan);
}

/** Fetches can share a group with each other, but nothing can share one with a trigger. */
function clashOf(ours: Stage, theirs: Stage): string | undefined {
  const isSame = (a: string, b: string | undefined): boolean =>
    a.toLowerCase() === b?.toLowerCase();
  if (isSame(ours.consumerGroup, theirs.consumerGroup)) {
    return (
      `through consumer group "${ours.consumerGroup}" too, so the two would take partitions ` +
      "from each other. Add a consumer group to the hub, and name it in this source's " +
      "`consumerGroup` option."
    );
  }
  const shared = isSame(ours.consumerGroup, theirs.fetchConsumerGroup)
    ? ours.consumerGroup
    : isSame(theirs.consumerGroup, ours.fetchConsumerGroup) && theirs.consumerGroup;
  if (!shared) return undefined;
  return (
    `through consumer group "${shared}" too. A trigger locks fetches out of its group, so no ` +
    "source's `fetchConsumerGroup` may be another's `consumerGroup`. Change one of the two."
  );
}
