export { registerPipeline, type RegisterOptions } from "./register.js";
