export type { DeadLetter } from "../engine/dead-letters/letters.js";
export { type CrashPoint, crashPoints } from "./crash-points.js";
export type { Outage } from "./outages.js";
export type { HubPart } from "./plan-parts.js";
export { type SendOptions, type TestOptions, testPipeline, type TestRun } from "./test-pipeline.js";
export * from "./sink-contract.js";
