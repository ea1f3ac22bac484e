import { hasCode, messageOf } from "../../../errors.js";
import { counted } from "../../terminal.js";

/** One thing that was checked. `onceflow doctor --json` prints these as they are. */
export type Finding = {
  readonly check:
    "app" | "host" | "setting" | "hub" | "group" | "container" | "table" | "log" | "memory";
  readonly subject: string;
  readonly message: string;
} & ({ readonly level: "ok" } | { readonly level: "warning" | "error"; readonly fix: string });

export interface Reporter {
  ok(message: string): Finding;
  warning(message: string, fix: string): Finding;
  error(message: string, fix: string): Finding;
  /** One of onceflow's own errors, whose first sentence is the problem and the rest the remedy. */
  refusal(error: unknown, fallbackFix: string): Finding;
}

export function about(check: Finding["check"], subject: string): Reporter {
  const error = (message: string, fix: string): Finding => ({
    level: "error",
    check,
    subject,
    message,
    fix,
  });
  return {
    ok: (message) => ({ level: "ok", check, subject, message }),
    warning: (message, fix) => ({ level: "warning", check, subject, message, fix }),
    error,
    refusal(thrown, fallbackFix) {
      if (!hasCode(thrown)) return error(briefly(thrown), fallbackFix);
      const text = thrown.message.replace(`${thrown.code}: `, "").replace(`the ${subject} `, "");
      const [, problem = text, fix = fallbackFix] = /^(.*?)\. ([A-Z].*)$/s.exec(text) ?? [];
      return error(problem.replace(/\.$/, ""), fix);
    },
  };
}

/** The first line, less any query string: an SDK may quote a URL that holds a signature. */
function briefly(error: unknown): string {
  const [line = ""] = messageOf(error).split("\n");
  return line.replace(/\?\S+/g, "").replace(/\.$/, "").slice(0, 300);
}

/** What to do about a failure that is neither a missing resource nor a refusal by the service. */
export function connectionFix(error: unknown, setting: string): string {
  return /credential|authentication/i.test(`${(error as Error | undefined)?.name}`)
    ? `Sign in with \`az login\`. Outside Azure, also remove the setting ${setting}__credential.`
    : `Check the address in the setting ${setting}, the network, and the service's firewall.`;
}

export function formatFindings(findings: readonly Finding[]): string {
  const lines = findings.map((finding) => {
    const line = `${finding.level.padEnd(8)}${finding.subject}: ${finding.message}`;
    return finding.level === "ok" ? line : `${line}\n        Fix: ${finding.fix}`;
  });
  const count = (level: Finding["level"]): string => {
    const { length } = findings.filter((finding) => finding.level === level);
    return counted(length, level);
  };
  return [...lines, "", `${count("error")}, ${count("warning")}.`].join("\n");
}
