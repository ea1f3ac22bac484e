import { foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";

export const NOON = new Date("2026-03-01T12:00:00Z");

/** So many seconds after noon. */
export const at = (seconds) => new Date(NOON.getTime() + seconds * 1000);

/** A sink that does nothing, so that the kit's `rows` can show what it was sent. */
export const out = (name = "out") => foreachBatch(() => undefined, { name });

/** Runs `steps` between the hub "in" and the sink "out". An event's `t` is its second after noon. */
export function story(steps, { source = {}, options = {}, ...kit } = {}) {
  const timed = { eventTime: (e) => at(e.t ?? 0), maxEarly: "1d", ...source };
  const app = pipeline("app", (p) => steps(p.eventHub("in", timed), p).to(out()), options);
  return testPipeline(app, { now: NOON, ...kit });
}

export const lettersOf = (run) => run.deadLetters().map(({ step, code }) => `${step} ${code}`);
