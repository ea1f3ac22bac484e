// A pipeline's `renamed` and `discard` speak only of the deployment before. The manifest keeps what
// each deployment said, for whatever was stored earlier still.
import type { FormerName, Manifest } from "../../log/manifest.js";
import type { Plan } from "../../pipeline/plan.js";
import { currentNameOf } from "./outline.js";

/** What this plan renames or discards, if it is registered as the manifest's next. */
export function namesEndedBy(plan: Plan, { plan: before, planVersion }: Manifest): FormerName[] {
  return [...before.steps.map(({ name }) => name), ...before.sinks].flatMap((name) => {
    const renamedTo = currentNameOf(plan, name) ?? null;
    return renamedTo === name ? [] : { name, planVersion: planVersion + 1, renamedTo };
  });
}

/** What a step or sink of one plan version is called in a later one; undefined if discarded. */
export function followName(
  { formerNames }: Pick<Manifest, "formerNames">,
  stored: string,
  { from, to }: { readonly from: number; readonly to: number },
): string | undefined {
  let name = stored;
  for (const former of formerNames) {
    if (former.name !== name || former.planVersion <= from || former.planVersion > to) continue;
    if (former.renamedTo === null) return undefined;
    name = former.renamedTo;
  }
  return name;
}

/** A manifest, and which of its plan versions the code in this process is. */
export interface NameHistory {
  readonly manifest: Pick<Manifest, "formerNames">;
  readonly planVersion: number;
}

/** What this code calls a step or sink of that plan version; undefined if it was discarded. */
export function nameNow(
  plan: Plan,
  { manifest, planVersion }: NameHistory,
  stored: string,
  fromVersion: number,
): string | undefined {
  const name = followName(manifest, stored, { from: fromVersion, to: planVersion });
  // The manifest knows nothing of what an older onceflow registered, or of code that is not deployed.
  return name === undefined ? undefined : currentNameOf(plan, name);
}

/** The plan version in which some other step last lost this name, if one ever had it. */
export function freedIn({ manifest, planVersion }: NameHistory, name: string): number | undefined {
  return manifest.formerNames.findLast(
    (former) => former.name === name && former.planVersion <= planVersion,
  )?.planVersion;
}

/** Says which of this code's sinks a logged output is for. */
export class SinkNames {
  #history: NameHistory = { manifest: { formerNames: [] }, planVersion: 0 };

  constructor(private readonly plan: Plan) {}

  /** Call with each manifest that is read, before any shard delivers under it. */
  learn(history: NameHistory): void {
    this.#history = history;
  }

  now(logged: string, fromVersion: number): string | undefined {
    return nameNow(this.plan, this.#history, logged, fromVersion);
  }
}
