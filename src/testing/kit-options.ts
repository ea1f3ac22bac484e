// Checks of the options that the kit takes. A test whose option is ignored proves the wrong thing.
import { invalidPipeline } from "../errors.js";
import {
  checkCount,
  checkOptionNames,
  checkRecord,
  checkText,
  checkTextList,
} from "../options/checks.js";
import { describeType } from "../values/describe.js";
import type { SendOptions, TestOptions } from "./test-pipeline.js";

const TEST_OPTIONS = [
  "partitions",
  "batchSize",
  "now",
  "snapshotEvery",
  "skipSinks",
  "settings",
] satisfies (keyof TestOptions)[];

const SEND_OPTIONS = [
  "hub",
  "partition",
  "partitionKey",
  "properties",
  "systemProperties",
] satisfies (keyof SendOptions)[];

export function checkTestOptions(options: TestOptions): void {
  checkOptionNames(options, TEST_OPTIONS, "testPipeline");
  const now = describeType(options.now ?? new Date(0));
  if (now !== "a Date") throw invalidPipeline("testPipeline, now", `give a Date, not ${now}.`);
  checkCount(options.snapshotEvery ?? 1, 0, Infinity, "testPipeline, snapshotEvery");
  checkTextList(options.skipSinks ?? [], "testPipeline, skipSinks");
  checkRecord(options.settings ?? {}, "testPipeline, settings");
}

export function checkSendOptions(options: SendOptions, method: string): void {
  checkOptionNames(options, SEND_OPTIONS, method);
  checkText(options.hub, `${method}, hub`);
  // A partition's id will do as well as its number. The hub refuses one that it does not have.
  if (typeof options.partition !== "string") {
    checkCount(options.partition ?? 0, 0, 1023, `${method}, partition`);
  }
  checkText(options.partitionKey, `${method}, partitionKey`);
  checkRecord(options.properties ?? {}, `${method}, properties`);
  checkRecord(options.systemProperties ?? {}, `${method}, systemProperties`);
}

/** How many times the point is passed before the crash. */
export function crashSkipOf(options: { readonly skip?: number }): number {
  checkOptionNames(options, ["skip"], "crashOnce");
  return checkCount(options.skip ?? 0, 0, Number.MAX_SAFE_INTEGER, "crashOnce, skip");
}
