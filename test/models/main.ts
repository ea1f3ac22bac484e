// Checks the models of the time protocol with Spin:  npm run check:models [-- <part of a name>]
// Exit status 3 means that Spin or gcc is not installed.
import { type Search, searches } from "./searches.js";
import { MissingProgram, type Verdict, verify } from "./spin.js";

function report(label: string, { states, outcome }: Verdict, expected: string): void {
  const isRight = outcome === expected;
  if (!isRight) process.exitCode = 1;
  const count = `${states.toLocaleString("en-US").padStart(9)} states`;
  const remark = isRight ? outcome : `${outcome} (expected: ${expected})`;
  console.log(`${isRight ? "ok    " : "FAILED"}  ${label.padEnd(40)} ${count}  ${remark}`);
}

function check({ name, model, size, mutants }: Search): void {
  report(name, verify(model, size), "holds");
  for (const [mutant, promise] of Object.entries(mutants)) {
    const verdict = verify(model, { ...size, MUTANT: mutant, ONLY: `promise_${promise}` });
    report(`  ${mutant}`, verdict, `breaks ${promise}`);
  }
}

const wanted = process.argv[2] ?? "";
const chosen = searches.filter(({ name }) => name.includes(wanted));
if (chosen.length === 0) {
  const names = searches.map(({ name }) => `  ${name}`).join("\n");
  console.error(`No search has "${wanted}" in its name. There are:\n${names}`);
  process.exit(2);
}

try {
  chosen.forEach(check);
} catch (error) {
  if (!(error instanceof MissingProgram)) throw error;
  console.error(error.message);
  process.exit(3);
}
