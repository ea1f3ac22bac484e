import { blobSink, pipeline } from "../src/index.js";
import { raceParsing } from "./batches.js";
import { check, type Figure, median, perSecond, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";
import { generateEvents, type SiteEvent } from "./nexmark-events.js";
import { QUERIES } from "./nexmark-queries.js";

const EVENTS = 300_000;
const ROUNDS = 3;

const textOf = (rows: unknown[]): string =>
  rows
    .map((row) => JSON.stringify(row))
    .sort()
    .join();

export const nexmark: Section = async () => {
  const events = generateEvents(EVENTS);
  const bodies = events.map((event) => Buffer.from(JSON.stringify(event)));
  const figures: Figure[] = [];
  for (const query of QUERIES) {
    const job = pipeline(
      "nexmark",
      (p) =>
        query.steps(p.eventHub<SiteEvent>("site", { eventTime: (e) => e.at })).to(blobSink("rows")),
      { retention: 0 },
    );
    const expected = textOf(query.expected(events));
    const times: number[] = [];
    const ratios: number[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      const run = new MemoryRun(job);
      const { ms, parseMs } = await raceParsing(bodies, (batches) =>
        run.feed(batches).then(() => run.finish()),
      );
      check(expected !== "" && textOf(await run.rowsIn("rows")) === expected, query.name);
      times.push(ms);
      ratios.push(parseMs / ms);
    }
    const result = `${median(ratios).toFixed(2)} of parse-only, ${perSecond(EVENTS, median(times))}`;
    figures.push({ measure: `Nexmark ${query.name}`, result });
  }
  return figures;
};
