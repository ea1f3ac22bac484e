// A ledger belongs to its consumer: it is renamed with that, and goes when that takes no changes.
import type { PlanOutline } from "../../log/manifest.js";
import type { ShardState } from "../../log/shard-state.js";
import { ledgerName, ledgersIn, ownerOfLedger } from "../../pipeline/ledgers.js";
import type { Plan } from "../../pipeline/plan.js";
import type { ShardContext } from "../context.js";
import type { Deployed } from "./deployment.js";
import { nameNow } from "./former-names.js";
import { currentNameOf, planChanged } from "./outline.js";

/** Each ledger that a shard has stored, with its name in the deployed code if it has one. */
export function ledgerSuccessionOf(
  { plan, stage }: ShardContext,
  { head, steps }: ShardState,
  deployed: Deployed,
): [stored: string, now: string | undefined][] {
  return [...steps.keys()].flatMap((stored) => {
    const owner = ownerOfLedger(stored);
    if (owner === undefined) return [];
    const consumer = nameNow(plan, deployed, owner.consumer, head.planVersion);
    const name = consumer && ledgerName({ ...owner, consumer });
    return [[stored, stage.nodes.find((node) => node.name === name)?.name]];
  });
}

/** Throws if a consumer would be left with rows that no step could ever change or delete. */
export function checkLedgers(plan: Plan, before: PlanOutline): void {
  for (const { consumer, port, makers } of before.ledgers ?? []) {
    const name = currentNameOf(plan, consumer);
    const now = ledgersIn(plan.nodes).find((l) => l.consumer === name && l.port === port);
    const lost =
      now && makers.find((maker, place) => currentNameOf(plan, maker) !== now.makers[place]);
    if (lost === undefined) continue;
    throw planChanged(
      plan,
      `"${name}" holds rows from step "${lost}", which nothing would update or delete any more. ` +
        `Keep that step feeding it, at the same place in any union. Or give "${name}" a new name, ` +
        `add discard: ["${consumer}"] and, if it is a sink, remove its old rows yourself.`,
    );
  }
}
