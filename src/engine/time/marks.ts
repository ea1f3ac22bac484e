import type { ChannelMark, ShardTime } from "../../log/shard-time.js";
import type { Channel } from "../../pipeline/plan.js";
import { channelIdOf } from "../../pipeline/time-paths.js";

/** What a sender's summary says of a channel. Undefined before its first batch with that channel. */
export function markIn(time: ShardTime | undefined, channel: Channel): ChannelMark | undefined {
  const id = channelIdOf(channel);
  return time?.marks.find((mark) => mark.channel === id);
}
