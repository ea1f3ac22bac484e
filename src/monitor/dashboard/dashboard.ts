import { createHash } from "node:crypto";
import type { Plan } from "../../pipeline/plan.js";
import type { Services } from "../../ports/services.js";
import { withTimeLimit } from "../../async/time-limit.js";
import { failureOf } from "../failure.js";
import { StatusReader } from "../status.js";
import { type AppStatus, renderPage } from "./page.js";
import { SCRIPT } from "./script.js";
import { STYLE } from "./style.js";

/** However many people are watching, storage and the hubs are asked at most this often. */
const REUSE_MS = 2000;
const READ_LIMIT_MS = 45_000;

const hashOf = (text: string): string =>
  `'sha256-${createHash("sha256").update(text).digest("base64")}'`;

const HEADERS = {
  "content-security-policy":
    `default-src 'none'; script-src ${hashOf(SCRIPT)}; style-src ${hashOf(STYLE)}; ` +
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  // The page's address holds the function key.
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
  "x-content-type-options": "nosniff",
};

export interface Reply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: string;
}

/** The page and its JSON. It only ever reads. */
export class Dashboard {
  readonly #readers: readonly (readonly [name: string, reader: StatusReader])[];
  #last: { readonly status: Promise<AppStatus>; doneAtMs?: number } | undefined;

  constructor(
    plans: readonly Plan[],
    private readonly services: Services,
  ) {
    this.#readers = plans.map((plan) => [plan.name, new StatusReader(plan, services)]);
  }

  /** `view` is what follows the route's first segment. */
  async respond(view: string | undefined): Promise<Reply> {
    if (!view) return reply(200, "text/html", renderPage(await this.#status()));
    if (view !== "status") return reply(404, "text/plain", "Use onceflow or onceflow/status.\n");
    return reply(200, "application/json", JSON.stringify(await this.#status()));
  }

  #status(): Promise<AppStatus> {
    const { clock } = this.services;
    const ageMs = Math.abs(clock.now() - (this.#last?.doneAtMs ?? clock.now()));
    if (this.#last && ageMs < REUSE_MS) return this.#last.status;
    const status = this.#read().finally(() => (this.#last = { status, doneAtMs: clock.now() }));
    this.#last = { status };
    return status;
  }

  async #read(): Promise<AppStatus> {
    const { clock } = this.services;
    const pipelines = await Promise.all(
      this.#readers.map(([pipeline, reader]) =>
        withTimeLimit(clock, READ_LIMIT_MS, "reading the status", () => reader.read()).catch(
          (error: unknown) =>
            ({ pipeline, health: "unreadable", errors: [failureOf(error, clock.now())] }) as const,
        ),
      ),
    );
    return { readAtMs: clock.now(), pipelines };
  }
}

function reply(status: number, type: string, body: string): Reply {
  return { status, headers: { ...HEADERS, "content-type": `${type}; charset=utf-8` }, body };
}
