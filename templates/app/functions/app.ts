// Azure Functions loads this file's built form, which "main" in package.json names.
import { registerDashboard, registerPipeline } from "onceflow/azure";
import shopSales from "./shop-sales.js";

registerPipeline(shopSales);
registerDashboard();
