import { messageOf } from "../errors.js";
import type { Plan } from "../pipeline/plan.js";
import type { Services } from "../ports/services.js";
import type { AlertBook, Notice } from "./alert-book.js";
import type { Outlets } from "./outlets.js";
import type { Alert } from "./status-types.js";
import { pauseAfterMs } from "./trouble.js";

/** No post starts after this long, so that a claim outlasts the announcing. */
const ANNOUNCE_FOR_MS = 30_000;
export const CLAIM_MS = 90_000;

export function hasDueNotices(book: AlertBook, nowMs: number): boolean {
  return book.notices.some(({ isLogged }) => !isLogged || nowMs >= book.webhookRetryAtMs);
}

/** Tells the log and the webhook. */
export class Announcer {
  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
    private readonly outlets: Outlets,
  ) {}

  /** Gives the function that strikes what was done from a book, which may have grown meanwhile. */
  async announce(book: AlertBook): Promise<(later: AlertBook) => AlertBook> {
    const { clock, logger } = this.services;
    const startedAtMs = clock.now();
    for (const { alert, isLogged } of book.notices) if (!isLogged) this.#log(alert);

    let { webhookFailures, webhookRetryAtMs } = book;
    const posted: Notice[] = [];
    for (const notice of book.notices) {
      // Stopping at a failure keeps a clear from overtaking its raise.
      if (clock.now() < webhookRetryAtMs || clock.now() - startedAtMs > ANNOUNCE_FOR_MS) break;
      try {
        await this.#post(notice.alert);
        posted.push(notice);
        webhookFailures = 0;
      } catch (error) {
        const retryInMs = pauseAfterMs(++webhookFailures);
        webhookRetryAtMs = clock.now() + retryInMs;
        const fields = { pipeline: this.plan.name, error: messageOf(error), retryInMs };
        logger.warn("Posting an alert to the webhook failed, and will be tried again", fields);
      }
    }
    const isIn = (notices: readonly Notice[], { alert }: Notice): boolean =>
      notices.some((other) => noticeId(other.alert) === noticeId(alert));
    return (later) => ({
      ...later,
      notices: later.notices
        .filter((notice) => !isIn(posted, notice))
        .map((notice) => ({ ...notice, isLogged: notice.isLogged || isIn(book.notices, notice) })),
      claimedUntilMs: 0,
      webhookFailures,
      webhookRetryAtMs,
    });
  }

  /** Alert rules in Azure Monitor match how these messages start. */
  #log(alert: Alert): void {
    const { id, kind, cause, detail } = alert;
    const level = alert.clearedAtMs === null ? "error" : "warn";
    const fields = { pipeline: this.plan.name, cause, detail, id };
    this.services.logger[level](`onceflow alert ${statusOf(alert)}: ${kind}`, fields);
  }

  async #post(alert: Alert): Promise<void> {
    const { name: pipeline, settings } = this.plan;
    const setting = settings.monitor.webhookSetting;
    if (setting === undefined) return;
    const url = this.services.setting(setting);
    if (url === undefined) throw new Error(`the setting ${setting} is not set. Set it to a URL.`);
    const { id, kind, cause, detail, raisedAtMs, clearedAtMs } = alert;
    const status = statusOf(alert);
    await this.outlets.postJson(url, {
      ...{ id, status, pipeline, kind, cause, detail },
      raisedAt: new Date(raisedAtMs).toISOString(),
      clearedAt: clearedAtMs === null ? null : new Date(clearedAtMs).toISOString(),
      text: `${pipeline}: ${kind} alert ${status}${status === "raised" ? "." : ". It was:"} ${detail}`,
    });
  }
}

function statusOf({ clearedAtMs }: Alert): "raised" | "cleared" {
  return clearedAtMs === null ? "raised" : "cleared";
}

function noticeId(alert: Alert): string {
  return `${alert.id} ${statusOf(alert)}`;
}
