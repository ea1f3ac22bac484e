import { formatTime } from "../format.js";
import type { ChartPoint } from "../status-types.js";
import { type Html, markup } from "./html.js";

const WIDTH = 320;
const HEIGHT = 124;
const PLOT = { left: 58, right: 304, top: 12, bottom: 100 };

export interface ChartOptions {
  readonly title: string;
  /** The present value. */
  readonly figure: string;
  readonly series: readonly { readonly key: keyof ChartPoint; readonly label?: string }[];
  readonly format: (value: number) => string;
  /** The sizes of the units that `format` uses, so that the axis ends on a round number of one. */
  readonly units?: readonly number[];
}

export function chart(points: readonly ChartPoint[], options: ChartOptions): Html {
  const { title, figure, series } = options;
  const keys = series.map(
    ({ label }, index) => label && markup`<span class="key ${toneOf(index)}">${label}</span>`,
  );
  return markup`<div class="card">
    <div class="row"><h3>${title}</h3><small>${keys}</small></div>
    <p class="figure">${figure}</p>
    <svg class="chart" viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title} over time">
      ${plot(points, options)}
    </svg>
  </div>`;
}

function plot(points: readonly ChartPoint[], { series, format, units = [] }: ChartOptions): Html {
  const values = series.flatMap(({ key }) => points.map((p) => p[key])).filter((v) => v !== null);
  const [fromMs, toMs] = [points[0]?.startMs, points.at(-1)?.startMs];
  if (fromMs === undefined || toMs === undefined || values.length === 0) {
    return markup`<text x="${WIDTH / 2}" y="${HEIGHT / 2}" text-anchor="middle">No history yet</text>`;
  }
  // Lag is negative when events are dated ahead.
  const low = Math.min(...values) < 0 ? -roundUp(-Math.min(...values), units) : 0;
  const high = roundUp(Math.max(...values, 1), units);
  const x = (ms: number): string =>
    (PLOT.right - ((toMs - ms) / (toMs - fromMs || 1)) * (PLOT.right - PLOT.left)).toFixed(1);
  const y = (value: number): string =>
    (PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top)).toFixed(1);

  const grid = [low, (low + high) / 2, high].map(
    (value) => markup`<line x1="${PLOT.left}" x2="${PLOT.right}" y1="${y(value)}" y2="${y(value)}"/>
      <text x="${PLOT.left - 6}" y="${y(value)}" dy="3.5" text-anchor="end">${format(value)}</text>`,
  );
  const traces = series.map(({ key }, index) =>
    runsOf(points, key).map((run) => {
      const [first, last] = [run[0] as Sample, run.at(-1) as Sample];
      const path = run.map(([ms, value]) => `${x(ms)},${y(value)}`).join(" ");
      const floor = `${x(last[0])},${y(0)} ${x(first[0])},${y(0)}`;
      return markup`<g class="${toneOf(index)}">
        <polygon class="area" points="${path} ${floor}"/><polyline class="trace" points="${path}"/>
        ${run.length === 1 && markup`<circle cx="${x(first[0])}" cy="${y(first[1])}" r="2"/>`}
      </g>`;
    }),
  );
  const timeAt = (ms: number, anchor: string): Html =>
    markup`<text x="${x(ms)}" y="${HEIGHT - 9}" text-anchor="${anchor}">${formatTime(ms).slice(11, 16)}</text>`;
  return markup`${grid}${traces}${fromMs < toMs && timeAt(fromMs, "start")}${timeAt(toMs, "end")}`;
}

type Sample = readonly [ms: number, value: number];

/** A line is not drawn across a time that had no batches. */
function runsOf(points: readonly ChartPoint[], key: keyof ChartPoint): Sample[][] {
  const runs: Sample[][] = [[]];
  for (const point of points) {
    const value = point[key];
    if (value === null) runs.push([]);
    else runs.at(-1)?.push([point.startMs, value]);
  }
  return runs.filter((run) => run.length > 0);
}

function roundUp(value: number, units: readonly number[]): number {
  const unit = units.findLast((size) => size <= value) ?? 1;
  const power = unit * 10 ** Math.floor(Math.log10(value / unit));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

function toneOf(seriesIndex: number): string {
  return seriesIndex === 0 ? "first" : "second";
}
