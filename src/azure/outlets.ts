// No message here may quote an address: a webhook's URL is its secret.
import { connect } from "node:net";
import type { Outlets } from "../monitor/outlets.js";

const TIMEOUT_MS = 10_000;
const GRAPHITE_PORT = 2003;

export const networkOutlets: Outlets = { postJson, sendText };

async function postJson(address: string, body: unknown): Promise<void> {
  const url = URL.parse(address.trim());
  const isLoopback = ["localhost", "127.0.0.1", "[::1]"].includes(url?.hostname ?? "");
  const isSafe = url?.protocol === "https:" || (url?.protocol === "http:" && isLoopback);
  if (!isSafe || url.username || url.password) {
    throw new Error("the setting must hold an https URL, with no user name or password in it.");
  }
  const response = await fetch(url, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(body),
    // Following one would turn the post into a GET, which seems to succeed.
    redirect: "manual",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch((error: Error) => {
    throw unreachable(error.cause ?? error);
  });
  await response.body?.cancel().catch(() => undefined);
  if (!response.ok) throw new Error(`it answered with status ${response.status}.`);
}

function sendText(address: string, text: string): Promise<void> {
  const [, ipv6, name, port = GRAPHITE_PORT] =
    /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(address.trim()) ?? [];
  const host = ipv6 ?? name;
  return new Promise((resolve, reject) => {
    if (host === undefined || Number(port) < 1 || Number(port) > 65_535) {
      throw new Error("the setting must hold host:port.");
    }
    const socket = connect({ host, port: Number(port), signal: AbortSignal.timeout(TIMEOUT_MS) });
    socket.on("error", (error) => reject(unreachable(error)));
    // Graphite never answers, and a relay may keep its own side open.
    socket.on("finish", () => resolve(void socket.destroy()));
    socket.end(text);
  });
}

function unreachable(cause: unknown): Error {
  const { code, name } = cause as { code?: unknown; name?: unknown };
  const isLate = name === "TimeoutError" || name === "AbortError";
  if (isLate) return new Error(`it gave no answer in ${TIMEOUT_MS / 1000} s.`);
  return new Error(`it could not be reached${typeof code === "string" ? ` (${code})` : ""}.`);
}
