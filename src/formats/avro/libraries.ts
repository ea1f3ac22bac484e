import { createRequire } from "node:module";
import { OnceflowError } from "../../errors.js";

const loaded = new Map<string, unknown>();

/** Loads an optional peer. It cannot use `import()`, since bodies are read synchronously. */
export function library(name: "avsc" | "snappyjs", purpose: string): unknown {
  try {
    if (!loaded.has(name)) loaded.set(name, createRequire(import.meta.url)(name));
    return loaded.get(name);
  } catch (cause) {
    const problem = `${purpose} needs a package. Run \`npm install ${name}\`.`;
    throw new OnceflowError("MISSING_DEPENDENCY", problem, { cause });
  }
}
