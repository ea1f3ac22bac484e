import { invalidPipeline } from "../../errors.js";
import { DAY_MS, timeZoneNamed, UTC } from "../../formats/time/zone.js";
import { durationMs, formatDuration, type Duration } from "../../options/duration.js";
import { localSpanAt } from "./local.js";
import type { FixedWindows, Span } from "./window.js";

/** Every event is added to each window that holds it, so this bounds the work per event. */
const MAX_WINDOWS_PER_EVENT = 3600;

export interface TumblingOptions {
  /** Aligns windows to the clocks of a zone, such as "Europe/Copenhagen". The default is UTC. */
  readonly timeZone?: string | undefined;
}

/** Windows of one size that follow each other with no gap or overlap. */
export function tumbling(size: Duration, options?: TumblingOptions): FixedWindows {
  const sizeMs = durationMs(size, "tumbling's size", 1);
  if (options !== undefined && typeof options !== "object") {
    throw invalidPipeline("tumbling", 'write its options as { timeZone: "Europe/Copenhagen" }.');
  }
  const zone = options?.timeZone === undefined ? UTC : timeZoneNamed(options.timeZone, "tumbling");
  if (zone === UTC) return aligned(sizeMs, sizeMs);
  if (DAY_MS % sizeMs !== 0 && sizeMs % DAY_MS !== 0) {
    throw invalidPipeline(
      "tumbling",
      `${formatDuration(sizeMs)} windows cannot follow a local calendar. ` +
        'With a time zone, use whole days or a size that divides a day, such as "15m" or "6h".',
    );
  }
  let current: [Span] = [{ startMs: 0, endMs: 0 }];
  return {
    kind: "fixed",
    description: `tumbling(${formatDuration(sizeMs)}, ${zone.id})`,
    spansAt(timeMs) {
      const isSame = timeMs >= current[0].startMs && timeMs < current[0].endMs;
      if (!isSame) current = [localSpanAt(zone, sizeMs, timeMs)];
      return current;
    },
  };
}

/** Windows of `size` that start every `hop`, so each event falls in about size / hop of them. */
export function hopping(size: Duration, hop: Duration): FixedWindows {
  const sizeMs = durationMs(size, "hopping's size", 1);
  const hopMs = durationMs(hop, "hopping's hop", 1);
  if (hopMs > sizeMs) {
    throw invalidPipeline(
      "hopping",
      `a hop of ${formatDuration(hopMs)} is longer than the size, ${formatDuration(sizeMs)}, ` +
        'so some events would be in no window. The size comes first, as in hopping("1h", "5m").',
    );
  }
  if (sizeMs > hopMs * MAX_WINDOWS_PER_EVENT) {
    throw invalidPipeline(
      "hopping",
      `each event would be in ${Math.ceil(sizeMs / hopMs)} windows, and the limit is ` +
        `${MAX_WINDOWS_PER_EVENT}. Use a longer hop or a shorter size.`,
    );
  }
  return aligned(sizeMs, hopMs);
}

function aligned(sizeMs: number, hopMs: number): FixedWindows {
  const size = formatDuration(sizeMs);
  let spans: Span[] = [];
  let validFromMs = 0;
  let validUntilMs = 0;
  return {
    kind: "fixed",
    description:
      sizeMs === hopMs ? `tumbling(${size})` : `hopping(${size}, ${formatDuration(hopMs)})`,
    spansAt(timeMs) {
      if (timeMs >= validFromMs && timeMs < validUntilMs) return spans;
      const firstStartMs = (Math.floor((timeMs - sizeMs) / hopMs) + 1) * hopMs;
      let startMs = firstStartMs;
      spans = [];
      for (; startMs <= timeMs; startMs += hopMs) spans.push({ startMs, endMs: startMs + sizeMs });
      // The answer changes whenever a window starts or ends.
      validUntilMs = Math.min(startMs, firstStartMs + sizeMs);
      validFromMs = Math.max(startMs, firstStartMs + sizeMs) - hopMs;
      return spans;
    },
  };
}
