export { registerPipeline, type RegisterOptions } from "./register.js";
export { registerDashboard } from "./register-dashboard.js";
