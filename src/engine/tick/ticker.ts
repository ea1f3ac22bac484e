import { messageOf } from "../../errors.js";
import {
  type ShardAddress,
  type ShardId,
  shardIdOf,
  shardLabel,
  shardName,
} from "../../log/paths.js";
import type { Stage } from "../../pipeline/plan.js";
import { waitAtMost, withTimeLimit } from "../../async/time-limit.js";
import type { PipelineContext } from "../context.js";
import type { Deployed } from "../deploy/deployment.js";
import { NOTHING_DONE, type ShardWatch, type VisitOutcome } from "./shard-watch.js";
import { visitInTurn } from "./round.js";
import type { Moment } from "../time/lookout.js";

/** A visit that takes longer counts as a failure, and the shard may be visited again. */
const VISIT_LIMIT_MS = 60_000;

type Visit = (watch: ShardWatch, deployed: Deployed) => Promise<VisitOutcome>;

/** What the tick needs of its runtime. */
export interface Ticked {
  addressesOf(stage: Stage): Promise<ShardAddress[]>;
  withWatch(id: ShardId, visit: Visit): Promise<VisitOutcome | undefined>;
  afterVisits(): Promise<void>;
}

/** Runs one process's ticks, whose slow visits may overlap the next. */
export class Ticker {
  readonly #underWay = new Set<Promise<void>>();
  readonly #visiting = new Set<string>();
  readonly #failures: unknown[] = [];

  constructor(
    private readonly context: PipelineContext,
    private readonly ticked: Ticked,
  ) {}

  async tick(waitMs: number | undefined): Promise<void> {
    const { clock, logger } = this.context.services;
    const own = this.#visitAll().finally(() => this.#underWay.delete(own));
    this.#underWay.add(own);
    await (waitMs === undefined ? own : waitAtMost(clock, waitMs, Promise.all(this.#underWay)));
    const failures = this.#failures.splice(0);
    for (const error of new Set(failures.slice(1).map(messageOf))) {
      logger.error("The tick failed on another shard too", { error });
    }
    if (failures.length > 0) throw failures[0];
  }

  /** It never rejects. */
  async #visitAll(): Promise<void> {
    const { plan, services, lookout } = this.context;
    const fail = (error: unknown): undefined => void this.#failures.push(error);
    const began = lookout.now();
    const addresses: ShardAddress[] = [];
    for (const stage of plan.stages) {
      addresses.push(...((await this.ticked.addressesOf(stage).catch(fail)) ?? []));
    }
    // Each hub paces its own answers, so asking them all now spares the later stages a wait.
    for (const address of addresses) lookout.endAfter(address, began).catch(() => undefined);
    await visitInTurn(plan, services.clock, addresses.map(shardIdOf), async (id, isAgain) => {
      return (await this.#visit(id, began, isAgain).catch(fail)) ?? NOTHING_DONE;
    });
    await this.ticked.afterVisits().catch(fail);
  }

  async #visit(id: ShardId, began: Moment, isAgain: boolean): Promise<VisitOutcome | undefined> {
    const { plan, services } = this.context;
    if (this.#visiting.has(shardName(id))) return undefined;
    this.#visiting.add(shardName(id));
    const what = `the tick on ${shardLabel({ pipeline: plan.name, ...id })}`;
    const visit: Visit = (watch, deployed) =>
      isAgain ? watch.resume() : watch.visit(deployed, began);
    return withTimeLimit(services.clock, VISIT_LIMIT_MS, what, () =>
      this.ticked.withWatch(id, visit),
    ).finally(() => this.#visiting.delete(shardName(id)));
  }
}
