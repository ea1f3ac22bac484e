import { pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { at, NOON } from "./stories.js";

/** A sink that takes deletes and does nothing, so that the kit's `rows` shows what would be left. */
export const changesOut = (name = "out") => ({
  name,
  takesDeletes: true,
  open: () => ({ prepare: () => undefined, write: async () => undefined }),
});

/** As `story`, for steps that give changes. */
export function changesStory(steps, { source = {}, options = {}, ...kit } = {}) {
  const timed = { eventTime: (e) => at(e.t ?? 0), maxEarly: "1d", ...source };
  const app = pipeline("app", (p) => steps(p.eventHub("in", timed), p).to(changesOut()), options);
  return testPipeline(app, { now: NOON, ...kit });
}
