export type { MonitorOptions, Progress } from "../pipeline/monitor-options.js";
export { counter, type Counter, gauge, type Gauge, histogram, type Histogram } from "./metrics.js";
