import type { Focus } from "../focus.js";
import type { Series } from "../seeds.js";

export interface Patch {
  readonly file: string;
  /** It must occur exactly once in the file. */
  readonly find: string;
  readonly replace: string;
}

/** One rule of the protocol, broken on purpose. */
export interface Mutant {
  readonly name: string;
  readonly patches: readonly Patch[];
  /** The kind of seed that is likely to catch it. No others are tried. */
  readonly focus?: Focus;
  readonly series: Series;
}

export function patch(file: string, find: string, replace: string): Patch {
  return { file: `src/${file}`, find, replace };
}

type Title = Pick<Mutant, "name" | "focus"> & { readonly series?: Series };

export function mutant(title: string | Title, ...patches: Patch[]): Mutant {
  return { series: "first", ...(typeof title === "string" ? { name: title } : title), patches };
}

/** The changed files' text, by path. Nothing is written. */
export function applyMutant(
  { name, patches }: Mutant,
  read: (file: string) => string | undefined,
): Map<string, string> {
  const changed = new Map<string, string>();
  for (const { file, find, replace } of patches) {
    const parts = (changed.get(file) ?? read(file) ?? "").split(find);
    if (parts.length !== 2) {
      throw new Error(
        `The mutant "${name}" no longer applies: ${file} has ${JSON.stringify(find)} ` +
          `${parts.length - 1} times, not once. Update its patch in test/simulation/mutants.`,
      );
    }
    changed.set(file, parts.join(replace));
  }
  return changed;
}
