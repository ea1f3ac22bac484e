// The function app's entry point: package.json's "main" names its built form.
import { registerDashboard, registerPipeline } from "onceflow/azure";
import clickSessions from "./click-sessions.js";
import destinationTotals from "./destination-totals.js";
import deviceTelemetry from "./device-telemetry.js";
import flightDelays from "./flight-delays.js";
import orderPayments from "./order-payments.js";

registerPipeline(flightDelays);
registerPipeline(destinationTotals);
registerPipeline(deviceTelemetry);
registerPipeline(orderPayments);
registerPipeline(clickSessions);
registerDashboard();
