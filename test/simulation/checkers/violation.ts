export type Invariant =
  | "1 One history"
  | "2 Every event once"
  | "3 Only committed outputs leave"
  | "4 A record implies delivery"
  | "5 Sinks never go back"
  | "6 Batching is invisible"
  | "7 A dead letter leaves no trace"
  | "8 Stored bytes are checked"
  | "9 No false silence"
  | "11 Progress"
  | "No work is done twice"
  | "Every stop has a cause"
  | "Work finishes"
  | "An idle system goes quiet";

export class Violation extends Error {
  constructor(
    readonly invariant: Invariant,
    message: string,
  ) {
    super(message);
  }
}

export function violated(invariant: Invariant, message: string): never {
  throw new Violation(invariant, message);
}

/** Stands in place of an invariant when a run ends with an error that no checker raised. */
export const SIMULATOR_FAILED = "The simulator itself failed";
