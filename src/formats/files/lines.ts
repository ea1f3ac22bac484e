import { CR, LF, PartialRecord, type FileRecord, type Splitter } from "./record.js";

/** One record for each line that is not blank. A line ends with LF, CRLF or CR. */
export function lineSplitter(fileName: string): Splitter {
  const partial = new PartialRecord(fileName);
  let line = 1;
  let isAfterCr = false;

  function finishLine(lastPart: Buffer, records: FileRecord[]): FileRecord[] {
    const body = partial.finish(lastPart, line);
    if (!isBlank(body)) records.push({ body, line });
    line++;
    return records;
  }

  return {
    push(chunk) {
      const records: FileRecord[] = [];
      if (chunk.length === 0) return records;
      let start = isAfterCr && chunk[0] === LF ? 1 : 0;
      for (let at = start; at < chunk.length; at++) {
        const byte = chunk[at];
        if (byte !== LF && byte !== CR) continue;
        finishLine(chunk.subarray(start, at), records);
        if (byte === CR && chunk[at + 1] === LF) at++;
        start = at + 1;
      }
      isAfterCr = chunk.at(-1) === CR;
      partial.add(chunk.subarray(start), line);
      return records;
    },
    end: () => finishLine(Buffer.alloc(0), []),
  };
}

/** 0x1a is the end-of-file mark that some Windows tools still write. */
function isBlank(bytes: Buffer): boolean {
  for (const byte of bytes) if (byte !== 0x20 && byte !== 0x09 && byte !== 0x1a) return false;
  return true;
}
