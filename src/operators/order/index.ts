export { sliding } from "./sliding.js";
