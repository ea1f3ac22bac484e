import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { eventually } from "../support/apps.js";
import { HubProxy } from "./hub-proxy.js";

/** A server that echoes stands in for the hub, since the proxy knows nothing of AMQP. */
async function proxied() {
  const hub = { got: "" };
  const server = createServer((socket) => {
    socket.on("error", () => {});
    socket.on("data", (bytes) => (hub.got += bytes)).pipe(socket);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const proxy = new HubProxy(`Endpoint=sb://127.0.0.1:${server.address().port};Key=k`);
  onTestFinished(() => {
    proxy.close();
    server.close();
  });
  async function dial(caller) {
    const port = Number(/:(\d+);Key=k$/.exec(await proxy.connectionStringFor(caller))[1]);
    const socket = connect(port, "127.0.0.1").on("error", () => {});
    const closed = new Promise((resolve) => socket.resume().on("close", resolve));
    const echo = async (text) => String((await once(socket.write(text) && socket, "data"))[0]);
    return { socket, closed, echo };
  }
  return { hub, proxy, dial };
}

test("a cut ends every connection but the spared caller's, and lets new ones in", async () => {
  const { proxy, dial } = await proxied();
  const [struck, spared] = [await dial("struck"), await dial("spared")];
  await Promise.all([struck.echo("a"), spared.echo("b")]);
  const fault = proxy.begin("cut", "spared");
  await struck.closed;
  expect(fault.hasBitten).toBe(true);
  expect(await spared.echo("c")).toBe("c");
  expect(await (await dial("struck")).echo("d")).toBe("d");
});

test("a refusal bites once someone tries to connect, and lasts until it is ended", async () => {
  const { proxy, dial } = await proxied();
  const fault = proxy.begin("refuse");
  expect(fault.hasBitten).toBe(false);
  const refused = await dial("first");
  await refused.closed;
  expect(fault.hasBitten).toBe(true);
  fault.end();
  expect(await (await dial("first")).echo("a")).toBe("a");
});

test("what a stall held up reaches the hub afterwards, though its sender has gone", async () => {
  const { hub, proxy, dial } = await proxied();
  const [struck, spared] = [await dial("struck"), await dial("spared")];
  await struck.echo("a");
  const fault = proxy.begin("stall", "spared");
  struck.socket.write("late");
  await eventually(() => expect(fault.hasBitten).toBe(true));
  struck.socket.destroy();
  await spared.echo("b");
  expect(hub.got).toBe("ab");
  fault.end();
  await eventually(() => expect(hub.got).toBe("ablate"));
});

test("a hub that is not on loopback is refused", async () => {
  const proxy = new HubProxy("Endpoint=sb://hub.invalid/");
  await expect(proxy.connectionStringFor("first")).rejects.toThrow("127.0.0.1");
});
