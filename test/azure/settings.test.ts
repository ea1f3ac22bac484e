import { describe, expect, test } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { Connections, readSetting } from "../../src/azure/settings.js";

const HUB = "Endpoint=sb://ns.example/;SharedAccessKeyName=k;SharedAccessKey=SECRET=";
const STORAGE =
  "DefaultEndpointsProtocol=https;AccountName=a;AccountKey=U0VDUkVU;EndpointSuffix=example";

/** The fake credential only remembers whom it stands for. */
const connect = (settings) => new Connections(settings, (identity) => ({ identity }));

describe("connections", () => {
  test("a connection string wins over an identity", () => {
    const connections = connect({ H: HUB, H__fullyQualifiedNamespace: "x.y", S: STORAGE });
    expect(connections.hub("H")).toEqual({ connectionString: HUB });
    expect(connections.storage("S", "table")).toEqual({ connectionString: STORAGE });
  });

  test.each([
    "UseDevelopmentStorage=true",
    "BlobEndpoint=https://a.example;SharedAccessSignature=s",
  ])("%s is a storage connection string", (S) =>
    expect(connect({ S }).storage("S", "blob")).toEqual({ connectionString: S }),
  );

  test.each([
    [{}, { kind: "default" }],
    [{ H__credential: "managedidentity" }, { kind: "managed" }],
    [
      { H__credential: "ManagedIdentity", H__clientId: "c" },
      { kind: "managed", clientId: "c" },
    ],
    [
      { H__credential: "managedidentity", H__managedIdentityResourceId: "/r" },
      { kind: "managed", resourceId: "/r" },
    ],
    [
      { H__tenantId: "t", H__clientId: "c", H__clientSecret: "s" },
      { kind: "secret", tenantId: "t", clientId: "c", clientSecret: "s" },
    ],
  ])("%j signs in as %j", (settings, identity) => {
    const hub = connect({ H: "", H__fullyQualifiedNamespace: "ns.example", ...settings }).hub("H");
    expect(hub).toEqual({ fullyQualifiedNamespace: "ns.example", credential: { identity } });
  });

  test("an account name gives each endpoint that is not set itself", () => {
    const connections = connect({ S__accountName: "acct", S__blobServiceUri: "https://b.example" });
    expect(connections.storage("S", "blob").blobServiceUri).toBe("https://b.example");
    expect(connections.storage("S", "table").tableServiceUri).toBe(
      "https://acct.table.core.windows.net",
    );
  });

  test("connections share a credential only if they share an identity", () => {
    const connections = connect({
      A__accountName: "one",
      B__accountName: "two",
      C__accountName: "two",
      C__credential: "managedidentity",
    });
    const [a, b, c] = ["A", "B", "C"].map((name) => connections.storage(name, "blob").credential);
    expect(a).toBe(b);
    expect(a).not.toBe(c);
  });

  test("names ignore case and the kind of separator, and an exact one wins", () => {
    expect(readSetting({ "h:CLIENTID": "c" }, "H__clientId")).toBe("c");
    expect(readSetting({ name: "other", Name: "exact" }, "Name")).toBe("exact");
  });

  const namespace = { H__fullyQualifiedNamespace: "ns.example" };
  test.each([
    ["hub", {}, /H is not set.*H__fullyQualifiedNamespace/],
    ["hub", { H: "AccountName=a;AccountKey=SECRET" }, /H is not an Event Hubs connection string/],
    ["hub", { H: "@Microsoft.KeyVault(SecretUri=SECRET)" }, /H is a Key Vault reference/],
    ["hub", { H__fullyQualifiedNamespace: HUB }, /H__fullyQualifiedNamespace must be a host name/],
    ["hub", { ...namespace, H__credential: "SECRET" }, /H__credential must be "managedidentity"/],
    ["hub", { ...namespace, H__clientSecret: "SECRET" }, /needs H__tenantId and H__clientId/],
    ["blob", { H: HUB }, /H is not a connection string for blob storage/],
    ["blob", { H__accountName: "SECRET=" }, /H__accountName must be/],
    ["blob", { H__blobServiceUri: "http://a.example?sig=SECRET" }, /H__blobServiceUri must be/],
    ["table", { H__blobServiceUri: "https://a.example" }, /H__tableServiceUri or H__accountName/],
  ])("a %s refuses %j by name, without its value", (kind, settings, message) => {
    const open = () =>
      kind === "hub" ? connect(settings).hub("H") : connect(settings).storage("H", kind);
    expect(open).toThrow(message);
    expect(open).toThrow(/^INVALID_SETTING: (?!.*SECRET)/);
  });

  test("a connection string given as a setting's name is not repeated", () => {
    expect(() => connect({}).hub(HUB)).toThrow(/^INVALID_SETTING: (?!.*SECRET).*give its name/);
  });
});

test("services give one object per resource, and refuse a setting only when it is needed", async () => {
  const services = createAzureServices({
    settings: { H: HUB, S: STORAGE, T: "AccountName=a;AccountKey=U0VDUkVU" },
  });
  expect(services.blobs("logs", "S")).toBe(services.blobs("logs", "S"));
  expect(services.blobs("logs", "S")).not.toBe(services.blobs("logs", "T"));
  expect(services.hub("orders", "H")).toBe(services.hub("orders", "H"));
  expect(() => services.table("Totals", "Missing")).toThrow(/setting Missing is not set/);
  await services.close();
});

test("services use the given credential for every identity", () => {
  const credential = { getToken: () => Promise.resolve(null) };
  const settings = { S__accountName: "acct", S__credential: "managedidentity" };
  const { connections } = createAzureServices({ settings, credential });
  expect(connections.storage("S", "blob").credential).toBe(credential);
});
