import { invalidPipeline } from "../errors.js";
import { describeType } from "../values/describe.js";
import { nearestName } from "./nearest-name.js";

/** A misspelt option would otherwise be ignored, and its default used without a word. */
export function checkOptionNames(options: unknown, known: readonly string[], where: string): void {
  const given = kindOf(options);
  if (given !== "an object") {
    throw invalidPipeline(where, `expected an options object, not ${given}.`);
  }
  const unknown = Object.keys(options as object).find((name) => !known.includes(name));
  if (unknown === undefined) return;
  const nearest = nearestName(unknown, known);
  const advice =
    nearest === undefined
      ? `Use ${known.join(", ")}.`
      : `Did you mean ${nearest}? The options are ${known.join(", ")}.`;
  throw invalidPipeline(where, `there is no option ${JSON.stringify(unknown)}. ${advice}`);
}

/** An option that is off unless it is given. Text such as "false" would otherwise turn it on. */
export function checkFlag(value: unknown, where: string): boolean {
  if (value === undefined || value === null || typeof value === "boolean") return value === true;
  throw invalidPipeline(where, `use true or false, not ${describeType(value)}.`);
}

export function checkText(value: unknown, where: string): void {
  if (value === undefined || value === null || typeof value === "string") return;
  throw invalidPipeline(where, `give text, not ${describeType(value)}.`);
}

export function checkTextList(value: unknown, where: string): void {
  if (Array.isArray(value) && value.every((item) => typeof item === "string")) return;
  throw invalidPipeline(where, "give an array of names.");
}

/** An object whose names are the user's own, such as a list of settings. */
export function checkRecord(value: unknown, where: string): void {
  const given = kindOf(value);
  if (given !== "an object") throw invalidPipeline(where, `give an object, not ${given}.`);
}

/** A Map has no fields, so it would pass for an empty object. */
function kindOf(value: unknown): string {
  return value instanceof Map ? "a Map" : describeType(value);
}

/** The first choice is the default. */
export function checkChoice<const C extends string>(
  value: string | undefined,
  choices: readonly [C, ...C[]],
  where: string,
): C {
  const choice = value === undefined ? choices[0] : choices.find((c) => c === value);
  if (choice !== undefined) return choice;
  const given = typeof value === "string" ? `"${value}"` : describeType(value);
  throw invalidPipeline(where, `use ${choices.map((c) => `"${c}"`).join(" or ")}, not ${given}.`);
}

export function checkCount(value: number, minimum: number, maximum: number, where: string): number {
  if (Number.isInteger(value) && value >= minimum && value <= maximum) return value;
  const given = typeof value === "number" ? value : describeType(value);
  throw invalidPipeline(where, `use a whole number from ${minimum} to ${maximum}, not ${given}.`);
}

export function checkFunction<F>(callback: F, where: string): F {
  if (typeof callback === "function") return callback;
  throw invalidPipeline(where, `expected a function, not ${describeType(callback)}.`);
}

export function checkSyncFunction<F>(callback: F, where: string): F {
  if (!(checkFunction(callback, where) as object).constructor.name.startsWith("Async")) {
    return callback;
  }
  throw invalidPipeline(where, "the callback cannot be async. Do asynchronous work in mapAsync.");
}

const NAME_RULES = {
  pipeline: [
    /^[a-z\d](?:[\w-]{0,62}[a-z\d])?$/i,
    "up to 64 letters, digits, hyphens and underscores, with a letter or digit at each end",
  ],
  hub: [
    /^[a-z\d](?:[\w.-]{0,254}[a-z\d])?$/i,
    "up to 256 letters, digits, periods, hyphens and underscores, with a letter or digit at each end",
  ],
  "consumer group": [
    /^(?:\$default|[a-z\d](?:[\w.-]{0,48}[a-z\d])?)$/i,
    "$Default, or up to 50 letters, digits, periods, hyphens and underscores",
  ],
  container: [
    /^(?=.{3,63}$)[a-z\d]+(?:-[a-z\d]+)*$/,
    "3 to 63 lower-case letters and digits, with single hyphens between them",
  ],
  setting: [/^[\w.:-]{1,256}$/, "the name of an app setting, not the connection string itself"],
  // The engine keeps state of its own under names that start with "$".
  step: [
    /^[^$\p{Cc}\p{Cs}][^\p{Cc}\p{Cs}]{0,199}$/u,
    'up to 200 printable characters that do not start with "$"',
  ],
} as const;

export function checkName(name: unknown, kind: keyof typeof NAME_RULES, where: string): string {
  const [pattern, rule] = NAME_RULES[kind];
  if (typeof name === "string" && pattern.test(name)) return name;
  // A connection string given by mistake holds a key, so it is never repeated.
  const shown = typeof name === "string" && kind !== "setting" ? JSON.stringify(name) : "this";
  throw invalidPipeline(where, `${shown} is not a valid ${kind} name. Give ${rule}.`);
}
