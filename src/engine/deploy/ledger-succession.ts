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
  const nameOf = (stored: string): string | undefined => currentNameOf(plan, stored);
  for (const { consumer, port, makers, ways } of before.ledgers ?? []) {
    const name = nameOf(consumer);
    if (!plan.nodes.some((node) => node.name === name && node.kind !== "source")) continue;
    const now = ledgersIn(plan.nodes).find((l) => l.consumer === name && l.port === port);
    // A row's id holds its way, so another step's rows on that way would be taken for it.
    const hasLostWay = ([way, maker]: readonly [string, string]): boolean =>
      now?.ways.some(([other, owner]) => other === way && owner !== nameOf(maker)) === true;
    const lost =
      makers.find(
        (maker, place) =>
          nameOf(maker) === undefined || (now && nameOf(maker) !== now.makers[place]),
      ) ?? ways.find(hasLostWay)?.[1];
    if (lost === undefined) continue;
    throw planChanged(
      plan,
      `"${name}" holds rows from step "${lost}", which nothing would update or delete any more. ` +
        `Keep that step feeding it, at the same place in any union. Or give "${name}" a new name, ` +
        `add discard: ["${consumer}"] and, if it is a sink, remove its old rows yourself.`,
    );
  }
}
