import { AsyncLocalStorage } from "node:async_hooks";
import { invalidPipeline } from "../errors.js";
import type { Metric } from "../pipeline/monitor-options.js";
import { checkOptionNames, checkText } from "../options/checks.js";

/** They reach OpenTelemetry only. Each new combination is a new series there, so keep them few. */
export type MetricAttributes = Readonly<Record<string, string | number | boolean>>;

export interface MetricOptions {
  readonly description?: string;
  /** Such as "ms" or "By". */
  readonly unit?: string;
}

export interface Counter extends Metric {
  readonly kind: "counter";
  add(amount?: number, attributes?: MetricAttributes): void;
}

export interface Gauge extends Metric {
  readonly kind: "gauge";
  set(value: number, attributes?: MetricAttributes): void;
}

export interface Histogram extends Metric {
  readonly kind: "histogram";
  record(value: number, attributes?: MetricAttributes): void;
}

export interface MetricDefinition extends Metric, MetricOptions {}

/** Takes the measurements of whichever pipeline's code is running. It must not throw. */
export type Measure = (
  metric: MetricDefinition,
  value: number,
  attributes?: MetricAttributes,
) => void;

// One per process, since a pipeline file may have loaded its own copy of this module.
const SCOPE = Symbol.for("onceflow.metrics");
const scope = ((globalThis as { [SCOPE]?: AsyncLocalStorage<Measure> })[SCOPE] ??=
  new AsyncLocalStorage());

export function measuringWith<T>(measure: Measure, work: () => T): T {
  return scope.run(measure, work);
}

/** A total that only rises. It counts calls, so a batch that is evaluated twice counts twice. */
export function counter(name: string, options: MetricOptions = {}): Counter {
  const metric = define("counter", name, options);
  return { ...metric, add: (amount = 1, labels) => scope.getStore()?.(metric, amount, labels) };
}

/** A value of which only the latest matters. */
export function gauge(name: string, options: MetricOptions = {}): Gauge {
  const metric = define("gauge", name, options);
  return { ...metric, set: (value, labels) => scope.getStore()?.(metric, value, labels) };
}

/** The spread of values that are never negative, such as sizes or durations. */
export function histogram(name: string, options: MetricOptions = {}): Histogram {
  const metric = define("histogram", name, options);
  return { ...metric, record: (value, labels) => scope.getStore()?.(metric, value, labels) };
}

function define<K extends Metric["kind"]>(
  kind: K,
  name: string,
  options: MetricOptions,
): MetricDefinition & { readonly kind: K } {
  if (typeof name !== "string" || !/^(?!onceflow[._])[a-z][\w.-]{0,99}$/i.test(name)) {
    throw invalidPipeline(
      `${kind}(${JSON.stringify(name)})`,
      "give a letter, then up to 99 letters, digits, periods, hyphens and underscores. " +
        'Names that start with "onceflow." or "onceflow_" are taken.',
    );
  }
  checkOptionNames(options, ["description", "unit"], `${kind}("${name}")`);
  checkText(options.description, `${kind}("${name}"), description`);
  checkText(options.unit, `${kind}("${name}"), unit`);
  return { ...options, name, kind };
}
