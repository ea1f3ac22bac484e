import { spawn } from "node:child_process";

/**
 * Stops a child of this process, and gives the function that lets it go on. A stopped process
 * cannot notice that its parent has died. So a guard waits on a pipe, which the system closes
 * however we end, even by SIGKILL, and then wakes it. The local host ends when it is orphaned.
 */
export function freeze(pid: number): () => void {
  const guard = spawn("sh", ["-c", 'read -r _ || kill -CONT "$1"', "guard", String(pid)], {
    stdio: ["pipe", "ignore", "ignore"],
    // Ctrl+C goes to our whole process group, and must not end the guard.
    detached: true,
  });
  if (guard.pid === undefined) throw new Error("Pausing a process needs a POSIX shell.");
  process.kill(pid, "SIGSTOP");
  let isFrozen = true;
  return () => {
    if (!isFrozen) return;
    isFrozen = false;
    guard.stdin.end("\n");
    process.kill(pid, "SIGCONT");
  };
}
