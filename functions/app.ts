// The function app's entry point: package.json's "main" names its built form.
import { registerDashboard, registerPipeline } from "onceflow/azure";
import destinationTotals from "./destination-totals.js";
import flightDelays from "./flight-delays.js";

registerPipeline(flightDelays);
registerPipeline(destinationTotals);
registerDashboard();
