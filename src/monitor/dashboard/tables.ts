import { shardName } from "../../log/paths.js";
import { formatBytes, formatNumber, formatSpan, formatTime } from "../format.js";
import type { Alert, Health, PartitionStatus, PipelineStatus } from "../status-types.js";
import { type Content, type Html, markup } from "./html.js";

type State = Health | PartitionStatus["state"] | "unreadable" | "raised" | "cleared";

export const TONES: Readonly<Record<State, "good" | "warn" | "bad" | "calm">> = {
  healthy: "good",
  ok: "good",
  degraded: "warn",
  retrying: "warn",
  unknown: "warn",
  failing: "bad",
  stalled: "bad",
  unreadable: "bad",
  raised: "bad",
  held: "calm",
  stopped: "calm",
  "not-started": "calm",
  cleared: "calm",
};

export function pill(state: State): Html {
  return markup`<span class="pill ${TONES[state]}">${state.replace("-", " ")}</span>`;
}

export function partitionsTable({ partitions, readAtMs }: PipelineStatus): Html {
  // Among many partitions, those in trouble must not be below the fold.
  const rows = partitions.toSorted((a, b) => Number(a.state === "ok") - Number(b.state === "ok"));
  return table("Partitions", "", "None until the pipeline first runs.", rows, [
    ["Shard", shardName],
    ["State", (p) => [pill(p.state), p.held && markup` <small>for ${p.held.waitsFor}</small>`]],
    ["Position", (p) => formatNumber(p.position === -1 ? null : p.position), "number"],
    ["Backlog", (p) => formatNumber(p.backlog), "number"],
    ["Waiting", (p) => formatSpan(p.waitMs), "number"],
    ["Lag", (p) => formatSpan(p.lagMs), "number"],
    ["Watermark", (p) => formatTime(p.watermarkMs)],
    ["State size", (p) => formatBytes(p.stateBytes), "number"],
    ["Last batch", (p) => ago(p.lastBatchAtMs, readAtMs), "number"],
    ["Last error", (p) => lastError(p, readAtMs), "prose"],
  ]);
}

export function batchesTable({ batches }: PipelineStatus): Html {
  return table("Recent batches", "", "None yet.", batches, [
    ["Delivered", (b) => formatTime(b.deliveredAtMs)],
    ["Shard", shardName],
    ["Batch", (b) => [b.isReplay && markup`<small>resent</small> `, b.batchId], "number"],
    ["Rows in", (b) => formatNumber(b.rowsIn), "number"],
    ["Rows out", (b) => formatNumber(b.rowsOut), "number"],
    ["Late", (b) => formatNumber(b.late), "number"],
    ["Dead letters", (b) => formatNumber(b.deadLetters), "number"],
    ["Evaluate", (b) => formatSpan(b.evaluateMs), "number"],
    ["Commit", (b) => formatSpan(b.commitMs), "number"],
    ["Deliver", (b) => formatSpan(b.deliverMs), "number"],
    ["Lag", (b) => formatSpan(b.lagMs), "number"],
  ]);
}

export function alertsTable({ alerts }: PipelineStatus): Html {
  return table<Alert>(
    "Alerts",
    "",
    "None has been raised.",
    [...alerts.active, ...alerts.cleared],
    [
      ["Alert", (a) => markup`<b>${a.kind}</b> <small>${a.cause}</small>`],
      ["State", (a) => pill(a.clearedAtMs === null ? "raised" : "cleared")],
      ["Raised", (a) => formatTime(a.raisedAtMs)],
      ["Cleared", (a) => formatTime(a.clearedAtMs)],
      ["Detail", (a) => a.detail, "prose"],
    ],
  );
}

export function deadLettersTable({ deadLetters }: PipelineStatus): Html {
  const note = `${formatNumber(deadLetters.lastHour)} in the last hour`;
  return table("Dead letters", note, "None.", deadLetters.recent, [
    ["Refused", (l) => markup`<span title="${l.id}">${formatTime(l.atMs)}</span>`],
    ["Event", (l) => [shardName(l), l.sequenceNumber >= 0 && ` #${l.sequenceNumber}`]],
    ["Step", (l) => l.step],
    ["Code", (l) => markup`<code>${l.code}</code>`],
    ["Reason", (l) => l.reason, "prose"],
    ["Content", (l) => markup`<code>${l.preview}</code>`, "prose"],
  ]);
}

export function metricsTable({ metrics, readAtMs }: PipelineStatus): Html | false {
  return (
    metrics.length > 0 &&
    table("Metrics", "", "", metrics, [
      ["Name", (m) => m.name],
      ["Kind", (m) => m.kind],
      ["Total", (m) => formatNumber(m.kind === "gauge" ? null : m.sum), "number"],
      ["Last", (m) => formatNumber(m.kind === "counter" ? null : m.last), "number"],
      ["Mean", (m) => formatNumber(m.kind === "histogram" ? m.sum / m.count : null), "number"],
      ["Greatest", (m) => formatNumber(m.kind === "counter" ? null : m.max), "number"],
      ["Updated", (m) => ago(m.lastAtMs, readAtMs), "number"],
    ])
  );
}

type Column<T> = readonly [heading: string, cell: (row: T) => Content, style?: "number" | "prose"];

function table<T>(
  title: string,
  note: string,
  whenEmpty: string,
  rows: readonly T[],
  columns: readonly Column<T>[],
): Html {
  const headings = columns.map(
    ([heading, , style]) => markup`<th class="${style}">${heading}</th>`,
  );
  const lines = rows.map(
    (row) =>
      markup`<tr>${columns.map(([, cell, style]) => markup`<td class="${style}">${cell(row)}</td>`)}</tr>`,
  );
  const grid = markup`<table aria-label="${title}">
    <thead><tr>${headings}</tr></thead><tbody>${lines}</tbody></table>`;
  return markup`<div class="card">
    <div class="row"><h3>${title}</h3><small>${note}</small></div>
    <div class="scroll rows">${rows.length > 0 ? grid : markup`<p class="empty">${whenEmpty}</p>`}</div>
  </div>`;
}

function ago(atMs: number | null, nowMs: number): string {
  if (atMs === null) return formatSpan(null);
  return nowMs - atMs < 1000
    ? "now"
    : `${formatSpan(Math.round((nowMs - atMs) / 1000) * 1000)} ago`;
}

/** The whole message of one that goes on is at the top of the page. */
function lastError(partition: PartitionStatus, nowMs: number): Content {
  const error = partition.readError ?? partition.lastError;
  if (error === null) return formatSpan(null);
  const when = `${error.count > 1 ? `${error.count} times, last ` : ""}${ago(error.lastAtMs, nowMs)}`;
  return markup`<span title="${error.message}"><code>${error.code ?? error.message.slice(0, 60)}</code>
    <small>${when}${error.isOver && ", recovered"}</small></span>`;
}
