export { hopping, tumbling } from "./fixed.js";
export { session } from "./session.js";
export type { Windows } from "./window.js";
