import { createReadStream } from "node:fs";
import { access, constants, stat } from "node:fs/promises";
import { addAbortSignal } from "node:stream";
import { messageOf, OnceflowError } from "../errors.js";
import {
  type FileRecord,
  type InputFileOptions,
  readInputFile,
} from "../formats/files/input-file.js";

export const STANDARD_INPUT = "-";

export function nameOfFile(path: string): string {
  return path === STANDARD_INPUT ? "standard input" : path;
}

/** Finds a mistyped path before any work is done. It opens nothing: a named pipe opens only once. */
export async function checkFiles(paths: readonly string[]): Promise<void> {
  if (paths.filter((path) => path === STANDARD_INPUT).length > 1) {
    throw invalidUse("standard input can be read only once. Give - for one input at most.");
  }
  for (const path of paths.filter((other) => other !== STANDARD_INPUT)) {
    const info = await access(path, constants.R_OK)
      .then(() => stat(path))
      .catch((error: unknown) => Promise.reject(unreadable(path, error)));
    if (info.isDirectory()) throw invalidUse(`${path} is a folder. Name the files in it.`);
  }
}

export function readRecords(
  path: string,
  options: Omit<InputFileOptions, "name">,
  signal?: AbortSignal,
): AsyncIterable<FileRecord[]> {
  return readInputFile(bytesOf(path, signal), { ...options, name: nameOfFile(path) });
}

export async function* bytesOf(path: string, signal?: AbortSignal): AsyncIterable<Uint8Array> {
  const stream = path === STANDARD_INPUT ? process.stdin : createReadStream(path);
  try {
    yield* (signal ? addAbortSignal(signal, stream) : stream) as AsyncIterable<Buffer>;
  } catch (error) {
    throw signal?.aborted ? error : unreadable(nameOfFile(path), error);
  }
}

export function invalidUse(problem: string): OnceflowError {
  return new OnceflowError("INVALID_INPUT", problem);
}

function unreadable(path: string, error: unknown): OnceflowError {
  return invalidUse(
    (error as NodeJS.ErrnoException).code === "ENOENT"
      ? `${path} does not exist. Check the path, which is relative to ${process.cwd()}.`
      : `${path} cannot be read: ${messageOf(error)}`,
  );
}
