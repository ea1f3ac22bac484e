// Compiled by streams.test.ts, and never run.
import { pipeline } from "onceflow";
import { readState } from "onceflow/azure";
import { testPipeline } from "onceflow/testing";
import { expectTypeOf } from "vitest";

const app = pipeline("app", () => undefined);

expectTypeOf(readState(app, "totals")).resolves.toBeUnknown();
expectTypeOf(readState<number[]>(app, "totals", ["a", 7])).resolves.toEqualTypeOf<
  number[] | undefined
>();
expectTypeOf(testPipeline(app).readState<number>("totals", 7n)).resolves.toEqualTypeOf<
  number | undefined
>();
// @ts-expect-error An object is no key.
void readState(app, "totals", { id: 7 });
