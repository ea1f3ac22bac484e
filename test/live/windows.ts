import { range } from "./site.js";

export const PARTITIONS = range(4);

/** Counts each page's views in tumbling windows, behind a shuffle. `options` is source text. */
export const viewsPipeline = (windowMs, options) => `
  import { blobSink, count, pipeline, tumbling } from "onceflow";
  export default pipeline("views", (p) => {
    p.eventHub("views", ${options})
      .keyBy((view) => view.page)
      .window(tumbling(${windowMs}))
      .aggregate("counts", { views: count() })
      .to(blobSink("rows"));
  }, { tickInterval: "1s" });`;

export const viewsIn = (rows) => rows.reduce((sum, { views }) => sum + views, 0);

/** A window that was emitted twice appears twice. */
export function windowsIn(rows) {
  return rows.map((row) => `${row.key} ${Date.parse(row.windowStart)}: ${row.views}`).sort();
}

export function windowsOf(views, windowMs) {
  const counts = new Map();
  for (const { page, atMs } of views) {
    const window = `${page} ${atMs - (atMs % windowMs)}`;
    counts.set(window, (counts.get(window) ?? 0) + 1);
  }
  return [...counts].map(([window, count]) => `${window}: ${count}`).sort();
}
