import { app } from "@azure/functions";
import type { Dashboard } from "../monitor/dashboard/dashboard.js";
import { DASHBOARD_NAME } from "./function-names.js";
import { checkRegisterOptions, type RegisterOptions } from "./register.js";
import { isRegistrationSuspended, registeredPlans } from "./registry.js";

/**
 * Registers a read-only page at `/api/onceflow` that shows every pipeline of this app, and the same
 * as JSON at `/api/onceflow/status`. In Azure, both need the function's key. Call it once.
 */
export function registerDashboard(options: RegisterOptions = {}): void {
  const { credential } = checkRegisterOptions(options, "registerDashboard");
  if (isRegistrationSuspended()) return;
  // The platform limits start-up time, so the page and the SDKs load with the first request.
  const load = async (): Promise<{ dashboard: Dashboard; close: () => Promise<void> }> => {
    const [{ Dashboard }, { createAzureServices }] = await Promise.all([
      import("../monitor/dashboard/dashboard.js"),
      import("./services.js"),
    ]);
    const services = createAzureServices({ credential });
    return { dashboard: new Dashboard(registeredPlans(), services), close: () => services.close() };
  };
  let loaded: ReturnType<typeof load> | undefined;

  // One function serves both routes, so that one key opens both.
  app.http(DASHBOARD_NAME, {
    methods: ["GET"],
    authLevel: "function",
    route: "onceflow/{view?}",
    handler: async ({ params }) => (await (loaded ??= load())).dashboard.respond(params.view),
  });
  app.hook.appTerminate(async () => (await loaded)?.close());
}
