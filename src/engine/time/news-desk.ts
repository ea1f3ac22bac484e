import type { ShardContext } from "../context.js";
import type { Deployed } from "../deploy/deployment.js";
import { gatherNews } from "./gather-news.js";
import type { Moment } from "./lookout.js";
import type { News } from "./news.js";

/** One gathering of a stage's news. */
export interface Round {
  readonly deployed: Deployed;
  /** The hubs were asked after this moment. */
  readonly notBefore: Moment;
  readonly startedAtMs: number;
  readonly gathered: Promise<News>;
  /** Set once it has been gathered. */
  ended?: { readonly news: News; readonly atMs: number };
}

/** Lets the shards of a stage share their news within a process, since it is the same for all. */
export class NewsDesk {
  readonly #latest = new Map<string, Round>();

  latest({ stage }: ShardContext, { manifest }: Deployed): Round | undefined {
    const round = this.#latest.get(stage.name);
    return round?.deployed.manifest.etag === manifest.etag ? round : undefined;
  }

  /** A round whose hubs were asked after that moment: the latest if it will do, or else a new one. */
  after(context: ShardContext, deployed: Deployed, notBefore: Moment): Round {
    const latest = this.latest(context, deployed);
    if (latest && latest.notBefore >= notBefore) return latest;
    const round: Round = {
      deployed,
      notBefore,
      startedAtMs: context.services.clock.now(),
      gathered: gatherNews(context, deployed, context.stage, notBefore),
    };
    // A shard that does not wait for the round must not leave its failure unhandled.
    round.gathered.then(
      (news) => (round.ended = { news, atMs: context.services.clock.now() }),
      () => undefined,
    );
    this.#latest.set(context.stage.name, round);
    return round;
  }
}
