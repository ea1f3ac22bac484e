import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { findState } from "../../src/cli/operate/inspect/state.js";
import { StateReader } from "../../src/engine/inspect/state-reader.js";
import { pipelineContextOf } from "../../src/engine/pipeline-context.js";
import * as scenario from "./scenario.js";
import { restore } from "./site-image.js";

// `onceflow state` converts and goes through all cells, and `readState` looks up one key's.
test.each([1, 2, 3])(
  "readState reads what format %i stored, before its upgrade",
  async (format) => {
    const path = new URL(`../fixtures/format-${format}.json.gz`, import.meta.url);
    const { services } = await restore(scenario, JSON.parse(gunzipSync(readFileSync(path))).image);
    const plan = scenario.fixturePipeline();
    const reader = new StateReader(plan, services);
    const inOrder = (rows) => rows.toSorted((a, b) => a.windowStart - b.windowStart);
    for (const [step, resultOf] of Object.entries({
      running: ([row]) => row,
      folded: ([row]) => row,
      hopping: inOrder,
      sessions: inOrder,
      alarms: ([row]) => row.state,
    })) {
      const found = await findState(pipelineContextOf(plan, services), { step, limit: 1000 });
      const rows = found.rows.map(({ row }) => row);
      expect(rows).not.toEqual([]);
      for (const { key } of rows) {
        expect(await reader.read(step, key)).toEqual(
          resultOf(rows.filter((row) => row.key === key)),
        );
      }
    }
  },
);
