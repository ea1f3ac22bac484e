/** What an error asks of whoever meets it. */
export type Remedy = "retry" | "fix-code" | "fix-config" | "repair-data";

const remedies = {
  INVALID_PIPELINE: "fix-code",
  PLAN_CHANGED: "fix-code",
  STALE_CODE: "fix-code",
  HALTED: "fix-code",
  UNSTORABLE_VALUE: "fix-code",
  STATE_TOO_LARGE: "fix-code",
  FORMAT_TOO_NEW: "fix-code",
  INVALID_SETTING: "fix-config",
  INVALID_INPUT: "fix-config",
  INVALID_TRIGGER: "fix-config",
  MISSING_DEPENDENCY: "fix-config",
  HUB_NOT_FOUND: "fix-config",
  NO_FETCH_GROUP: "fix-config",
  SEQUENCE_GAP: "repair-data",
  SHUFFLE_GAP: "repair-data",
  HUB_RECREATED: "repair-data",
  PARTITIONS_ADDED: "repair-data",
  LOG_DAMAGED: "repair-data",
  RESET_UNFINISHED: "repair-data",
  STEP_FAILED: "retry",
  SINK_FAILED: "retry",
  APPEND_FAILED: "retry",
  LOG_CONTENDED: "retry",
  TIMED_OUT: "retry",
  STOPPED: "retry",
  SOURCE_HELD: "retry",
  OUT_OF_TIME: "retry",
  SHUTTING_DOWN: "retry",
  INTERNAL: "fix-code",
} as const satisfies Record<string, Remedy>;

/** Stable names for what can stop a shard. docs/operations.md gives each one's cause and repair. */
export type ErrorCode = keyof typeof remedies;

export const errorCodes = Object.keys(remedies) as ErrorCode[];

/** An error that onceflow raised. Its message says where, what, and what to do next. */
export class OnceflowError extends Error {
  override readonly name = "OnceflowError";
  readonly code: ErrorCode;
  readonly remedy: Remedy;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(`${code}: ${message}`, options);
    this.code = code;
    this.remedy = remedies[code];
  }
}

/**
 * Throw this from asynchronous code to say that retrying cannot help. The event becomes a dead
 * letter; any other asynchronous failure is taken for an outage and retried.
 */
export class PermanentError extends Error {
  override readonly name = "PermanentError";
}

/** Why an event or row became a dead letter. */
export type DeadLetterCode =
  | "UNDECODABLE"
  | "SCHEMA_MISMATCH"
  | "BAD_EVENT_TIME"
  | "TOO_EARLY"
  | "BAD_KEY"
  | "BAD_VALUE"
  | "CALLBACK_THREW"
  | "LATE"
  | "TOO_LARGE"
  | "ROW_REFUSED"
  | "KEY_IN_TWO_PARTITIONS"
  | "DATA_LOSS"
  | "KILLS_PROCESS"
  | "SKIPPED";

/** Thrown by our own code to refuse one event or row. The message is the dead letter's reason. */
export class Refusal extends PermanentError {
  readonly isRefusal = true;

  constructor(
    readonly code: DeadLetterCode,
    reason: string,
    options?: ErrorOptions,
  ) {
    super(reason, options);
  }
}

// These tests avoid `instanceof`, since a pipeline file may have loaded its own copy of this module.
export function isPermanent(error: unknown): boolean {
  return error instanceof Error && error.name === "PermanentError";
}

export function deadLetterCodeOf(error: unknown): DeadLetterCode {
  const refusal = error as Partial<Refusal>;
  return (isPermanent(error) && refusal.isRefusal && refusal.code) || "CALLBACK_THREW";
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is OnceflowError {
  const isOurs = error instanceof Error && error.name === "OnceflowError";
  return isOurs && (codes.length === 0 || codes.includes((error as OnceflowError).code));
}

/** Whether the error only hands work back to the host for later, and nothing is wrong. */
export function isOrderlyPause(error: unknown): boolean {
  return hasCode(error, "STOPPED", "SHUTTING_DOWN", "SOURCE_HELD", "OUT_OF_TIME");
}

/** Users can throw anything, even a value that cannot be turned into text. */
export function messageOf(error: unknown): string {
  try {
    return error instanceof Error ? String(error.message) || error.name : String(error);
  } catch {
    return "a thrown value that has no text form";
  }
}

/** For the middle of a sentence. */
export function clauseOf(error: unknown): string {
  return messageOf(error).replace(/\.$/, "");
}

export function invalidPipeline(where: string, problem: string): OnceflowError {
  return new OnceflowError("INVALID_PIPELINE", `${where}: ${problem}`);
}

export function invariant(holds: unknown, rule: string): asserts holds {
  if (!holds) throw new OnceflowError("INTERNAL", `broken rule: ${rule}. Please report this.`);
}
