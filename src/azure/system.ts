// The real clock, randomness and console. No Azure import belongs here: `onceflow run` uses these.
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Clock, LogFields, Logger, Random } from "../ports/services.js";

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  sleep: (ms) => sleep(Math.min(ms, MAX_TIMER_MS)),
  timeout(ms, expire) {
    const timer = setTimeout(expire, Math.min(ms, MAX_TIMER_MS));
    return () => clearTimeout(timer);
  },
};

export const systemRandom: Random = { token: () => randomBytes(8).toString("hex") };

export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

export function loggerFrom(
  write: (level: LogLevel, message: string, fields?: LogFields) => void,
): Logger {
  return {
    debug: (message, fields) => write("debug", message, fields),
    info: (message, fields) => write("info", message, fields),
    warn: (message, fields) => write("warn", message, fields),
    error: (message, fields) => write("error", message, fields),
  };
}

/** `message name=value ...` on one line. Quoting keeps a value from passing for another entry. */
export function formatEntry(message: string, fields: LogFields = {}): string {
  const pairs = Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => {
      const isPlain = /^[\w$./:@+-]+$/.test(String(value));
      return `${name}=${isPlain ? value : JSON.stringify(value)}`;
    });
  const oneLine = message.replace(/\p{Cc}/gu, (control) => JSON.stringify(control).slice(1, -1));
  return [oneLine, ...pairs].join(" ");
}

export interface ConsoleLoggerOptions {
  /** The least level that is written. Default: `info`. */
  readonly level?: LogLevel | undefined;
  /** `text` (the default) for people, or `json` for a log collector. */
  readonly format?: "text" | "json" | undefined;
  /** Default: standard error, since standard output belongs to `consoleSink`. */
  readonly write?: ((line: string) => void) | undefined;
}

/** Writes one line per entry. */
export function consoleLogger(options: ConsoleLoggerOptions = {}): Logger {
  const least = LOG_LEVELS.indexOf(options.level ?? "info");
  const write = options.write ?? ((line) => void process.stderr.write(`${line}\n`));
  return loggerFrom((level, message, fields) => {
    if (LOG_LEVELS.indexOf(level) < least) return;
    const time = new Date().toISOString();
    write(
      options.format === "json"
        ? JSON.stringify({ ...fields, time, level, message })
        : `${time} ${level.padEnd(5)} ${formatEntry(message, fields)}`,
    );
  });
}
