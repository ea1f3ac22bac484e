import type { Connections } from "../../azure/settings.js";
import type { Logger } from "../../ports/services.js";
import type { AppConfig } from "./app-config.js";
import type { FunctionApp } from "./core-api.js";

/** What every kind of trigger needs from the host. */
export interface HostContext {
  readonly app: FunctionApp;
  readonly config: AppConfig;
  readonly connections: Connections;
  /** As the app declared them with `app.setup`. */
  readonly capabilities: Readonly<Record<string, string>>;
  readonly logger: Logger;
}
