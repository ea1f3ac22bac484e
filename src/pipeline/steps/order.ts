import type { Upstream } from "./upstream.js";

export interface OrderSteps<K, T> {}

export function orderSteps(from: Upstream): object {
  return {};
}
