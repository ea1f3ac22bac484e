export { hopping, tumbling, type TumblingOptions } from "./fixed.js";
export { session } from "./session.js";
export type { Windows } from "./window.js";
