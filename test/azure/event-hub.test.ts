import { once } from "node:events";
import net from "node:net";
import { inspect } from "node:util";
import rhea from "rhea";
import { describe, expect, onTestFinished, test } from "vitest";
import { AzureHub } from "../../src/azure/event-hub.js";
import { createConsumer, createProducer } from "../../src/azure/hub-connection.js";
import {
  closeLater,
  listen,
  openServer,
  scratchDirectory,
  send,
  sendBare,
  texts,
} from "../local/hub/harness.js";

const { types, message } = rhea;
const EVENT = { body: Buffer.from("x") };

const openHub = ({ connectionString }, name = "orders", options = undefined) =>
  closeLater(new AzureHub(name, { connectionString }, options));

const range = (throughSequenceNumber, consumerGroup = "fetch") => ({
  consumerGroup,
  partition: "0",
  from: { sequenceNumber: 0 },
  throughSequenceNumber,
  maxEvents: 100,
  maxBytes: 1e6,
});

async function failuresOf(hub) {
  const results = await Promise.allSettled([
    hub.describe(),
    hub.describePartition("0"),
    hub.read(range(0)),
    hub.send({ partition: "0" }, [EVENT]),
  ]);
  return results.map((result) => result.reason?.message ?? "succeeded");
}
const allMatch = (pattern) => Array(4).fill(expect.stringMatching(pattern));

describe("failures", () => {
  test("every method names a missing hub, and works once it exists", async () => {
    const server = await openServer();
    const hub = openHub(server, "later");
    expect(await failuresOf(hub)).toEqual(allMatch(/^HUB_NOT_FOUND: .*"later"\. Create it/));
    server.ensureHub({ name: "later", partitions: 1, consumerGroups: ["fetch"] });
    await hub.send({ partition: "0" }, [EVENT]);
    expect(await failuresOf(hub)).toEqual(allMatch(/^succeeded$/));
    server.deleteHub("later");
    // A send that crossed the hub's detach would first wait out the SDK's timeout.
    await hub.describe().catch(() => {});
    expect(await failuresOf(hub)).toEqual(allMatch(/^HUB_NOT_FOUND/));
  });

  test("every method fails while the hub is down, and works once it is back", async () => {
    const directory = scratchDirectory();
    const server = await openServer({ directory });
    await send(server, ["a"]);
    const hub = openHub(server);
    expect(await failuresOf(hub)).toEqual(allMatch(/^succeeded$/));
    await server.close();
    // Lets the clients see their sockets close, for the same reason.
    await once(net.connect(server.port, "127.0.0.1"), "error");
    expect(await failuresOf(hub)).toEqual(allMatch(/event hub "orders" (failed: .|sent nothing)/));
    await openServer({ directory, port: server.port });
    expect(await failuresOf(hub)).toEqual(allMatch(/^succeeded$/));
    await hub.close();
  });

  test("a server that never answers is TIMED_OUT", async () => {
    const sockets = [];
    const silent = net.createServer((socket) => sockets.push(socket.on("error", () => {})));
    await once(silent.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => {
      silent.close();
      for (const socket of sockets) socket.destroy();
    });
    const connectionString =
      `Endpoint=sb://127.0.0.1:${silent.address().port};SharedAccessKeyName=k;` +
      "SharedAccessKey=v;UseDevelopmentEmulator=true";
    const hub = openHub({ connectionString }, "orders", { timeoutMs: 200 });
    expect(await failuresOf(hub)).toEqual(allMatch(/^TIMED_OUT/));
  });

  test("closing ends a read that is waiting, and refuses further requests", async () => {
    const hub = openHub(await openServer());
    const waiting = hub.read(range(0)).catch((error) => error.code);
    await hub.describe();
    await hub.close();
    expect(await waiting).toBe("SHUTTING_DOWN");
    expect(await failuresOf(hub)).toEqual(allMatch(/^SHUTTING_DOWN/));
  });
});

describe("reading", () => {
  test("it never displaces a group's owner, and says that it needs its own", async () => {
    const server = await openServer();
    await send(server, ["a"]);
    const owner = listen(server, { ownerLevel: 1 });
    await owner.take(1);
    const hub = openHub(server);
    await expect(hub.read(range(0, "$Default"))).rejects.toThrow("a group of its own");
    expect(await failuresOf(hub)).toEqual(allMatch(/^succeeded$/));
    await owner.take(2);
    expect(owner.errors).toEqual([]);
  });

  test("it has no epoch, and leaves no link open", async () => {
    const server = await openServer();
    await send(server, ["a"]);
    const others = [1, 2, 3, 4].map(() => listen(server, { group: "fetch" }));
    await Promise.all(others.map((reader) => reader.take(1)));
    const hub = openHub(server);
    await hub.read(range(0));
    // The fifth and last seat must be free again.
    const fifth = listen(server, { group: "fetch" });
    await fifth.take(1);
    expect([...others, fifth].flatMap((reader) => reader.errors)).toEqual([]);
  });
});

describe("connections", () => {
  test("EntityPath overrides the hub's name", async () => {
    const server = await openServer();
    const connectionString = `${server.connectionString};EntityPath=orders`;
    const hub = openHub({ connectionString }, "telemetry");
    await hub.send({ partition: "0" }, [EVENT]);
    expect(texts(await hub.read(range(0)))).toEqual(["x"]);
  });

  test.each(["s3cret", "SharedAccessKey=s3cret", "Endpoint=x;SharedAccessSignature=s3cret"])(
    "the connection string %s is refused without being quoted",
    (connectionString) => {
      const open = () => new AzureHub("orders", { connectionString });
      expect(open).toThrow("INVALID_SETTING");
      expect(open).toThrow(expect.toSatisfy((error) => !inspect(error).includes("s3cret")));
    },
  );

  test("a credential makes clients for its namespace, without connecting", () => {
    const credential = { getToken: () => Promise.reject(new Error("not expected")) };
    const connection = { fullyQualifiedNamespace: "localhost", credential };
    for (const client of [createConsumer(connection, "a", "g"), createProducer(connection, "a")]) {
      expect([client.fullyQualifiedNamespace, client.eventHubName]).toEqual(["localhost", "a"]);
    }
  });
});

describe("events from other producers", () => {
  async function fetched(...messages) {
    const server = await openServer();
    await sendBare(server, messages.map(message.encode));
    return openHub(server).read(range(messages.length - 1));
  }

  test("every kind of AMQP body gives bytes", async () => {
    const cases = [
      [message.data_section(null), ""],
      [message.data_sections([]), ""],
      [message.data_sections([Buffer.from("ab"), Buffer.from("c")]), "abc"],
      [null, ""],
      ["zürich", "zürich"],
      [Buffer.from("raw"), "raw"],
      [0, "0"],
      [{ typecode: 0x75, content: "x" }, '{"typecode":117,"content":"x"}'],
      [message.sequence_section([1, "a"]), '[1,"a"]'],
    ];
    const events = await fetched(...cases.map(([body]) => ({ body })));
    expect(texts(events)).toEqual(cases.map(([, text]) => text));
  });

  test("typed properties are given as the trigger gives them", async () => {
    const uuid = Buffer.from("00112233445566778899aabbccddeeff", "hex");
    const long = (value) => types.wrap_long(Buffer.from(BigInt64Array.of(value).buffer).reverse());
    const [event] = await fetched({
      message_id: uuid,
      correlation_id: 17,
      content_type: "text/plain",
      message_annotations: { "iothub-enqueuedtime": new Date(1500), "iothub-message-source": "T" },
      application_properties: {
        Id: types.wrap_uuid(uuid),
        sixteenBytes: uuid,
        eightBytes: uuid.subarray(8),
        long: long(-(2n ** 62n)),
        at: new Date(1500),
        instant: types.wrap_described(long(638142675022500001n), "com.microsoft:datetime-offset"),
        span: types.wrap_described(long(-900615000000n), "com.microsoft:timespan"),
        link: types.wrap_described("urn:a", "com.microsoft:uri"),
      },
    });
    expect(event.properties).toEqual({
      id: "00112233-4455-6677-8899-aabbccddeeff",
      sixteenBytes: "ABEiM0RVZneImaq7zN3u/w==",
      eightBytes: "iJmqu8zd7v8=",
      long: -(2 ** 62),
      at: "1970-01-01T00:00:01.5Z",
      instant: "2023-03-13T01:25:02.2500001+00:00",
      span: "-1.01:01:01.5000000",
      link: "urn:a",
    });
    expect(event.systemProperties).toEqual({
      "message-id": "00112233-4455-6677-8899-aabbccddeeff",
      "correlation-id": "17",
      "content-type": "text/plain",
      "iothub-enqueuedtime": "1970-01-01T00:00:01.5Z",
      "iothub-message-source": "T",
    });
  });
});
