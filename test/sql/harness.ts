import { once } from "node:events";
import { connect, createServer } from "node:net";
import pg from "pg";
import { afterAll, afterEach, beforeAll, beforeEach } from "vitest";
import { startPostgres } from "./server.js";
import { openSink } from "../sinks/storage-harness.js";

/** Starts a server for this test file. Each test finds its schema empty. */
export function usePostgres() {
  let server, admin;
  const cleanUps = [];
  const query = async (text, values?) => (await admin.query(text, values)).rows;
  const empty = () => query("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
  beforeAll(async () => {
    server = await startPostgres();
    admin = new pg.Client(server.url());
    await admin.connect();
  });
  beforeEach(empty);
  afterEach(async () => {
    for (const cleanUp of cleanUps.splice(0)) await cleanUp();
  });
  afterAll(async () => {
    await admin?.end();
    await server?.close();
  });
  return {
    query,
    empty,
    url: () => server.url(),
    /** One process's view of a sink. */
    open(sink, url = server.url(), shape = {}) {
      const open = (_, shape) => {
        const writer = sink.open({ setting: (name) => ({ SqlConnection: url })[name] }, shape);
        cleanUps.push(() => writer.close());
        return writer;
      };
      return openSink({ ...sink, open }, undefined, shape);
    },
    async relay(trigger, fault) {
      const relay = await startRelay(server.port, trigger, fault);
      cleanUps.push(relay.close);
      return { ...relay, url: server.url(relay.port) };
    },
  };
}

/**
 * Stands between a writer and the server, and spoils the first message that holds `trigger`.
 * "pause" holds it back until `resume`, "pause-inside" does so from the trigger on, and
 * "lose-reply" passes it on and hangs up when the server answers.
 */
async function startRelay(serverPort, trigger, fault) {
  const sockets = new Set();
  let isArmed = true;
  let reach, resume;
  const reached = new Promise((resolve) => (reach = resolve));
  const resumed = new Promise((resolve) => (resume = resolve));
  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect({ port: serverPort, host: "127.0.0.1", noDelay: true });
    let forwarded = Promise.resolve();
    let losesReply = false;
    for (const socket of [client, server]) sockets.add(socket.on("error", () => undefined));
    // A frozen process cannot hang up either.
    client.on("close", () => forwarded.then(() => server.destroy()));
    server.on("close", () => client.end());
    server.on("data", (bytes) => (losesReply ? client.destroy() : client.write(bytes)));
    client.on("data", (bytes) => {
      const at = isArmed ? bytes.indexOf(trigger) : -1;
      if (at >= 0) isArmed = false;
      forwarded = forwarded.then(async () => {
        if (at < 0) return void server.write(bytes);
        const sentBytes = { pause: 0, "pause-inside": at, "lose-reply": bytes.length }[fault];
        losesReply = fault === "lose-reply";
        server.write(bytes.subarray(0, sentBytes));
        reach();
        await resumed;
        server.write(bytes.subarray(sentBytes));
      });
    });
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  const hangUp = () => sockets.forEach((socket) => socket.destroy());
  const close = async () => {
    hangUp();
    await once(listener.close(), "close");
  };
  return { port: listener.address().port, reached, resume, hangUp, close };
}
