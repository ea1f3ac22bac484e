import { execFile } from "node:child_process";

/** As in a user's terminal: without what npm and vitest tell the scripts that they run. */
const terminal = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) =>
      !/^(npm_(?!config_)|npm_config_(local_)?prefix$|VITEST|NODE_ENV$|INIT_CWD$)/.test(name),
  ),
);
terminal.PATH = process.env.PATH.split(":")
  .filter((folder) => !folder.endsWith("node_modules/.bin"))
  .join(":");

/** Runs a program to its end. It rejects, with all the output, unless the program succeeds. */
export function run(cwd, program, ...args) {
  return new Promise((resolve, reject) => {
    execFile(
      program,
      args,
      { cwd, env: terminal, maxBuffer: Infinity },
      (error, stdout, stderr) => {
        if (error) reject(new Error(`${error.message}\n${stdout}`));
        else resolve({ stdout, stderr });
      },
    ).stdin.end();
  });
}

export const rowsIn = (stdout) =>
  stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
