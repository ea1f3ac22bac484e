import { createHash } from "node:crypto";

/** The host's rule. It compares names without regard to case. */
const MAX_NAME_LENGTH = 128;

/** Such as `orders_on_checkout`. Alerts and scale settings refer to it, so it must not change. */
export function triggerName(pipeline: string, stage: string): string {
  return functionName(pipeline, `on_${stage}`);
}

export function tickName(pipeline: string): string {
  return functionName(pipeline, "tick");
}

export function watchdogName(pipeline: string): string {
  return functionName(pipeline, "watchdog");
}

export const DASHBOARD_NAME = "onceflow_dashboard";

/** A name that had to be altered, or that could be split in two ways, ends in a hash. */
function functionName(pipeline: string, role: string): string {
  const name = `${pipeline}_${role}`;
  const isPlain = /^[a-z][a-z\d-]*$/i.test(pipeline) && /^[\w-]+$/.test(role);
  if (isPlain && name.length <= MAX_NAME_LENGTH) return name;
  const hash = createHash("sha256").update(`${pipeline}/${role}`).digest("hex").slice(0, 8);
  const valid = name.replace(/[^\w-]/g, "-").replace(/^(?![a-z])/i, "f");
  return `${valid.slice(0, MAX_NAME_LENGTH - hash.length - 1)}_${hash}`;
}
