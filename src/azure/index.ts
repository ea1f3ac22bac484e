export { registerPipeline, type RegisterOptions } from "./register.js";
export { registerDashboard } from "./register-dashboard.js";
export { readState } from "./read-state.js";
