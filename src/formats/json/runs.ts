import { decodeBody } from "../encoding.js";
import { isReadExactly } from "./parse.js";

/**
 * One `JSON.parse` of many small bodies, joined into an array, takes half the time of one each.
 *
 * No body can reach into its neighbour. Each starts with "{", holds no "[", and is followed by a
 * line break and a comma. A string cannot hold that line break, and inside an object no "{" may
 * follow a comma, so text that parses has every join at its top level. A body that holds two
 * values then shows in the array's length.
 */

const RUN_BYTES = 32 * 1024;
const LINE_BREAK = 0x0a;
const COMMA = 0x2c;
const OPEN_ARRAY = 0x5b;
const CLOSE_ARRAY = 0x5d;
const OPEN_OBJECT = 0x7b;
const JOIN_BYTES = 2;

const joined = Buffer.alloc(RUN_BYTES);

export interface RunLimits {
  readonly maxBodyBytes: number;
  readonly maxDepth: number;
  /** Whether a run's text needs more care than JSON.parse takes. */
  readonly needsCare: (text: string) => boolean;
}

/** Each event's one record, or undefined for an event that must be read on its own. */
export function readInRuns(
  events: readonly { readonly body: Uint8Array }[],
  { maxBodyBytes, maxDepth, needsCare }: RunLimits,
): (object | undefined)[] {
  const records = new Array<object | undefined>(events.length);
  for (let from = 0, to = 0; from < events.length; from = to = Math.max(to, from + 1)) {
    let end = 1;
    for (; to < events.length; to++) {
      const { body } = events[to]!;
      const fits = body.length <= maxBodyBytes && end + body.length + JOIN_BYTES <= RUN_BYTES;
      if (!fits || body[0] !== OPEN_OBJECT) break;
      joined.set(body, end);
      end += body.length;
      joined[end++] = LINE_BREAK;
      joined[end++] = COMMA;
    }
    const values = to - from > 1 ? parseJoined(end, needsCare) : undefined;
    if (values?.length !== to - from) continue;
    for (let index = from; index < to; index++) {
      const value = values[index - from] as object;
      if (isReadExactly(value, maxDepth)) records[index] = value;
    }
  }
  return records;
}

function parseJoined(end: number, needsCare: RunLimits["needsCare"]): unknown[] | undefined {
  const bytes = joined.subarray(0, end);
  if (bytes.includes(OPEN_ARRAY, 1)) return undefined;
  bytes[0] = OPEN_ARRAY;
  bytes[end - 1] = CLOSE_ARRAY;
  try {
    const text = decodeBody(bytes, "utf-8");
    return needsCare(text) ? undefined : (JSON.parse(text) as unknown[]);
  } catch {
    return undefined;
  }
}
