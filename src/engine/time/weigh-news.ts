import type { Manifest } from "../../log/manifest.js";
import type { ShardState } from "../../log/shard-state.js";
import type { Progress } from "../../operators/runtime/flow.js";
import type { Channel } from "../../pipeline/plan.js";
import type { ShardContext } from "../context.js";
import { engineState } from "../batch/engine-steps.js";
import type { Lane } from "../shuffle/lane.js";
import { lanesOf } from "../shuffle/input.js";
import { Forecast } from "./forecast.js";
import type { News } from "./news.js";
import type { TakenNews } from "./news-reader.js";

/** News as an input of one shard's batch. */
export interface BatchNews {
  readonly news: News;
  readonly forecast: Forecast;
  /** Whether the shard had read all that its own hub held, some time after the news was gathered. */
  readonly isDrained: boolean;
}

export interface WeighedNews extends BatchNews {
  /** Whether it is worth a batch of its own. */
  readonly isDue: boolean;
}

/** Undefined if the news is of no use to the shard, which then leaves its watermarks as they are. */
export async function weighNews(
  context: ShardContext,
  manifest: Manifest,
  state: ShardState,
  { news, isForUpkeep }: TakenNews,
): Promise<WeighedNews | undefined> {
  const { head } = state;
  const { hub, address, lookout, services } = context;
  const forecast = new Forecast(context, head, news);
  if (!forecast.isDue && !isForUpkeep && services.clock.now() < head.dueAtMs) return undefined;

  const lanesWith = (isDrained: boolean): Map<Channel, Lane> =>
    lanesOf(context, manifest, engineState(state, "$input"), 0, { news, forecast, isDrained });
  let lanes = lanesWith(false);
  let isDrained = false;
  if ([...lanes.values()].some((lane) => lane.lacksLostChunk)) {
    const { lastSequenceNumber } = await hub.describePartition(address.partition);
    isDrained = head.evaluatedThrough >= lastSequenceNumber;
    lanes = lanesWith(isDrained);
  }
  for (const lane of lanes.values()) lane.outrun.forEach((sender) => lookout.doubt(sender.address));

  // The forecast took every chunk to have arrived, and one that is stuck must not cost a batch a tick.
  const asItStands = (channel: Channel): Progress | undefined => {
    const told = news.channels.get(channel)?.progress;
    const { watermarkMs, idleSinceMs } = (lanes.get(channel) as Lane).progress;
    return told && { watermarkMs: Math.min(watermarkMs, told.watermarkMs), idleSinceMs };
  };
  const isDue = forecast.isDue && new Forecast(context, head, news, asItStands).isDue;
  return { news, forecast, isDrained, isDue };
}
