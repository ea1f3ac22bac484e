import type { Failure } from "../failure.js";
import { formatBytes, formatNumber, formatSpan, formatTime, plural } from "../format.js";
import { describeHolds } from "../problems.js";
import { describeSearches } from "../search.js";
import type { PipelineStatus } from "../status-types.js";
import { chart } from "./chart.js";
import { graph } from "./graph.js";
import { type Content, type Html, markup, verbatim } from "./html.js";
import { SCRIPT } from "./script.js";
import { STYLE } from "./style.js";
import {
  alertsTable,
  batchesTable,
  deadLettersTable,
  metricsTable,
  partitionsTable,
  pill,
  TONES,
} from "./tables.js";

export interface UnreadablePipeline {
  readonly pipeline: string;
  readonly health: "unreadable";
  readonly errors: readonly Failure[];
}

type Shown = PipelineStatus | UnreadablePipeline;

export interface AppStatus {
  readonly readAtMs: number;
  readonly pipelines: readonly Shown[];
}

const WORST_FIRST = [
  "failing",
  "unreadable",
  "degraded",
  "stopped",
  "not-started",
  "healthy",
] as const;
const ERRORS_SHOWN = 3;
const SPAN_UNITS = [1000, 60_000, 3_600_000, 86_400_000, 365 * 86_400_000];
const SIZE_UNITS = [2 ** 10, 2 ** 20, 2 ** 30];

/** The page opens on the pipeline that is worst off. */
export function renderPage({ pipelines, readAtMs }: AppStatus): string {
  const sorted = WORST_FIRST.flatMap((health) => pipelines.filter((p) => p.health === health));
  const verdict = verdictOn(sorted);
  return markup`<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">
  <title>${verdict} · onceflow</title>
  <link rel="icon" href="data:,">
  <style>${verbatim(STYLE)}</style>
</head>
<body>
  <p id="stale" class="verdict bad" role="alert">
    Out of date: the last refresh failed (<span id="stale-reason"></span>).
  </p>
  <main id="main">
    <header>
      <h1>onceflow</h1>
      <span class="soft">Read at ${formatTime(readAtMs)}. Times are UTC.</span>
      <a id="json" class="soft">JSON</a>
    </header>
    <p class="verdict ${TONES[sorted[0]?.health ?? "not-started"]}" role="status">${verdict}</p>
    <nav aria-label="Pipelines">${sorted.map(tab)}</nav>
    ${sorted.map(section)}
  </main>
  <script type="module">${verbatim(SCRIPT)}</script>
</body>
</html>`.text;
}

function verdictOn(pipelines: readonly Shown[]): string {
  if (pipelines.length === 0) return "This app has registered no pipeline";
  if (pipelines.length > 1 && pipelines.every(({ health }) => health === "healthy")) {
    return `All ${pipelines.length} pipelines are healthy`;
  }
  return WORST_FIRST.flatMap((health) => {
    const [first, ...others] = pipelines.filter((p) => p.health === health);
    if (first === undefined) return [];
    const subject =
      others.length > 0 ? `${others.length + 1} pipelines are` : `${first.pipeline} is`;
    return `${subject} ${health.replace("-", " ")}`;
  }).join("; ");
}

function tab(status: Shown): Html {
  const { pipeline, health } = status;
  const figures =
    health === "unreadable"
      ? "Its status cannot be read"
      : `${formatNumber(rateOf(status))} rows/s · backlog ${formatNumber(status.backlog)} · lag ${formatSpan(status.lagMs)}`;
  return markup`<a class="tab" id="tab-${pipeline}" href="#${pipeline}">
    <span class="row"><b>${pipeline}</b>${pill(health)}</span><small>${figures}</small>
  </a>`;
}

function section(status: Shown): Html {
  const content: Content =
    status.health === "unreadable"
      ? errorNotes(status.errors)
      : [
          notes(status),
          charts(status),
          markup`<div class="card"><div class="row"><h3>Graph</h3></div>${graph(status.graph)}</div>`,
          [partitionsTable, alertsTable, deadLettersTable, metricsTable, batchesTable].map(
            (table) => table(status),
          ),
        ];
  return markup`<section data-pipeline="${status.pipeline}">
    <h2>${status.pipeline} ${pill(status.health)}</h2>${content}
  </section>`;
}

function notes({ health, problems, partitions, errors }: PipelineStatus): Content {
  const ofShards = partitions.flatMap(({ lastError, readError }) => [lastError, readError]);
  const going = [...errors, ...ofShards].filter(
    (error): error is Failure => error?.isOver === false,
  );
  return [
    problems.map(({ kind, detail }) =>
      note(TONES[health] === "bad" ? "bad" : "warn", kind, detail),
    ),
    errorNotes(going),
    describeSearches(partitions, "<pipeline file>").map((text) => note("calm", "Search", text)),
    !problems.some(({ cause }) => cause === "held") &&
      describeHolds(partitions).map((text) => note("calm", "Held", text)),
    health === "stopped" &&
      note("calm", "Stopped", markup`Events wait in the hub until <code>onceflow resume</code>.`),
    health === "not-started" && note("calm", "Not started", "It has stored nothing yet."),
  ];
}

function errorNotes(errors: readonly Failure[]): Content {
  const messages = [...new Set(errors.map(({ message }) => message))];
  const others = messages.length - ERRORS_SHOWN;
  return [
    messages
      .slice(0, ERRORS_SHOWN)
      .map((text) => note("calm", "Error", markup`<code>${text}</code>`)),
    others > 0 && markup`<small>And ${plural(others, "other error")}: see the partitions.</small>`,
  ];
}

function note(tone: string, label: string, text: Content): Html {
  return markup`<p class="problem ${tone}"><b>${label}</b> ${text}</p>`;
}

function charts(status: PipelineStatus): Html {
  const points = status.chart;
  const span = { format: formatSpan, units: SPAN_UNITS };
  return markup`<div class="charts">${[
    chart(points, {
      title: "Rate",
      figure: `${formatNumber(rateOf(status))} rows/s`,
      series: [
        { key: "rowsInPerSecond", label: "in" },
        { key: "rowsOutPerSecond", label: "out" },
      ],
      format: formatNumber,
    }),
    chart(points, {
      title: "Batch time",
      figure: formatSpan(points.at(-1)?.batchMs ?? null),
      series: [{ key: "batchMs" }],
      ...span,
    }),
    chart(points, {
      title: "Lag",
      figure: formatSpan(status.lagMs),
      series: [{ key: "lagMs" }],
      ...span,
    }),
    chart(points, {
      title: "State",
      figure: formatBytes(status.stateBytes),
      series: [{ key: "stateBytes" }],
      format: formatBytes,
      units: SIZE_UNITS,
    }),
  ]}</div>`;
}

function rateOf({ chart }: PipelineStatus): number | null {
  return chart.at(-1)?.rowsInPerSecond ?? null;
}
