// A claim stores its subject in words. Those of events are read again, to name them in a remedy.
import type { InputPlace } from "../../operators/runtime/evaluation.js";

export function subjectAt({ sequenceNumber, record }: InputPlace): string {
  return record === undefined
    ? `event ${sequenceNumber}`
    : `record ${record} of chunk ${sequenceNumber}`;
}

/** Undefined if the subject is no event or record. */
export function placeOfSubject(subject: string): InputPlace | undefined {
  const [, record, sequenceNumber] = /^(?:event|record (\d+) of chunk) (\d+)$/.exec(subject) ?? [];
  if (sequenceNumber === undefined) return undefined;
  return {
    sequenceNumber: Number(sequenceNumber),
    ...(record !== undefined && { record: Number(record) }),
  };
}
