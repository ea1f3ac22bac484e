import fc from "fast-check";
import { hopping, session, tumbling } from "onceflow";
import { fixedWindows, hoppingBounds, sessionWindows } from "../reference/windows.js";

const size = fc.integer({ min: 1, max: 9 });

export const tumblings = fc.record({ kind: fc.constant("tumbling"), size });
export const hoppings = fc.record({ kind: fc.constant("hopping"), size, overlap: size });
export const sessions = fc.record({ kind: fc.constant("session"), size });
export const anyWindows = fc.oneof(tumblings, hoppings, sessions);

export function windowsOf({ kind, size, overlap }) {
  if (kind === "session") return session(size);
  return kind === "hopping" ? hopping(size + overlap, size) : tumbling(size);
}

export function expectedWindows(records, { kind, size, overlap = 0 }, summarise) {
  if (kind === "session") return sessionWindows(records, size, summarise);
  return fixedWindows(records, hoppingBounds(size + overlap, size), summarise);
}
