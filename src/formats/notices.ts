import type { Logger } from "../ports/services.js";

/** Names come from the data, so a sender must not be able to fill the log with new ones. */
const MAX_SUBJECTS_PER_KIND = 10;

/** What one source has warned of. Each thing is said once in a process, and shows no values. */
export class Notices {
  /** That of the call in hand. With none, nothing is said or remembered. */
  logger: Pick<Logger, "warn"> | undefined;
  readonly #told = new Map<string, Set<string>>();

  constructor(private readonly where: string) {}

  tell(kind: string, subject: string, message: string): void {
    const subjects = this.#told.get(kind) ?? new Set<string>();
    if (!this.logger || subjects.has(subject) || subjects.size >= MAX_SUBJECTS_PER_KIND) return;
    this.#told.set(kind, subjects.add(subject));
    this.logger.warn(`${this.where}: ${message}`);
  }

  hasTold(kind: string): boolean {
    return this.#told.has(kind);
  }
}
