import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { OnceflowError } from "../errors.js";

/** The `Values` of a folder's local.settings.json, which need not be a function app. */
export async function readLocalSettings(directory: string): Promise<Record<string, string>> {
  const path = join(directory, "local.settings.json");
  const file = await readJson(path);
  if (member(file, "IsEncrypted") === true) {
    throw invalidSetting(`${path} is encrypted. Run \`func settings decrypt\`.`);
  }
  const values = Object.entries(Object(member(file, "Values")) as Record<string, unknown>);
  return Object.fromEntries(
    values.flatMap(([name, value]) => {
      const text = textOf(value);
      return text === undefined ? [] : [[name, text]];
    }),
  );
}

/** Undefined if there is no such file. */
export async function readJson(path: string): Promise<unknown> {
  const text = await readFile(path, "utf8").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT" && error.code !== "ENOTDIR") throw error;
  });
  try {
    return text === undefined ? undefined : JSON.parse(text.replace(/^\uFEFF/, ""));
  } catch {
    // The parser's message quotes the text, which may hold secrets.
    throw invalidSetting(
      `${path} is not valid JSON. Check its commas and quotes, and remove comments.`,
    );
  }
}

/** The host's configuration ignores case. */
export function member(parent: unknown, name: string): unknown {
  const entries = typeof parent === "object" && parent !== null ? Object.entries(parent) : [];
  return entries.find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1];
}

export function textOf(value: unknown): string | undefined {
  return typeof value === "string" ? value : value == null ? undefined : JSON.stringify(value);
}

export function invalidSetting(problem: string): OnceflowError {
  return new OnceflowError("INVALID_SETTING", problem);
}
