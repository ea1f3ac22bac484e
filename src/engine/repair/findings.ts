import { type ErrorCode, hasCode, type OnceflowError } from "../../errors.js";

/** What `verify` has checked and found so far. */
export class Findings {
  readonly checked = {
    shards: 0,
    segments: 0,
    records: 0,
    snapshots: 0,
    spills: 0,
    deadLetters: 0,
  };
  readonly problems: { readonly code: ErrorCode; readonly message: string }[] = [];
  /** Worth knowing, and no damage. */
  readonly notes: string[] = [];
  /** Where delivered batches have put their dead letters. */
  readonly loggedLetterPaths = new Set<string>();

  add({ code, message }: OnceflowError): void {
    this.problems.push({ code, message });
  }

  /** Damage is noted, and gives undefined. Any other failure, such as an outage, ends the check. */
  async attempt<T>(read: () => Promise<T> | T): Promise<T | undefined> {
    try {
      return await read();
    } catch (error) {
      if (!hasCode(error, "LOG_DAMAGED", "FORMAT_TOO_NEW")) throw error;
      this.add(error);
      return undefined;
    }
  }
}
