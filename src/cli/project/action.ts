import { relative, resolve } from "node:path";
import { Option } from "commander";
import { OnceflowError } from "../../errors.js";
import { EXIT_GRACE_MS } from "../exit.js";

export function appOption(): Option {
  return new Option("--app <folder>", "the built app, with its host.json").default(".");
}

/** A path as the user would type it. */
export function shown(path: string): string {
  const near = relative(".", path) || ".";
  return near.startsWith("..") ? resolve(path) : near;
}

/** Wraps a command that loads the user's code and works on the user's files. */
export function projectAction<Args extends unknown[]>(
  action: (...args: Args) => Promise<void>,
): (...args: Args) => Promise<void> {
  return async (...args) => {
    try {
      await action(...args);
    } catch (error) {
      if (!(error instanceof Error && "syscall" in error && "path" in error)) throw error;
      const advice = "Check the path, its permissions and the free space.";
      throw new OnceflowError("INVALID_INPUT", `${error.message}. ${advice}`, { cause: error });
    } finally {
      setTimeout(() => process.stdout.write("", () => process.exit()), EXIT_GRACE_MS).unref();
    }
  };
}
