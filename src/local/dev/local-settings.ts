import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { OnceflowError } from "../../errors.js";

/** The `Values` of a folder's local.settings.json, which need not be a function app. */
export async function readLocalSettings(directory: string): Promise<Record<string, string>> {
  const path = join(directory, "local.settings.json");
  const text = await readFile(path, "utf8").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT") throw error;
    return "{}";
  });
  let members: [string, unknown][];
  try {
    members = Object.entries(JSON.parse(text.replace(/^\uFEFF/, "")) as object);
  } catch {
    // The parser's message quotes the text, which may hold secrets.
    throw invalid(`${path} is not valid JSON. Check its commas and quotes, and remove comments.`);
  }
  const member = (name: string): unknown =>
    members.find(([key]) => key.toLowerCase() === name)?.[1];
  if (member("isencrypted") === true)
    throw invalid(`${path} is encrypted. Run \`func settings decrypt\`.`);
  const values = Object.entries(Object(member("values")) as Record<string, unknown>);
  return Object.fromEntries(
    values
      .filter(([, value]) => value !== null)
      .map(([name, value]) => [name, typeof value === "string" ? value : JSON.stringify(value)]),
  );
}

function invalid(problem: string): OnceflowError {
  return new OnceflowError("INVALID_SETTING", problem);
}
