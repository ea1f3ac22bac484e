import { relative } from "node:path";
import { describe, expect, test } from "vitest";
import { readAppConfig } from "../../../src/local/host/app-config.js";
import { findEntryPoints } from "../../../src/local/host/entry-points.js";
import { bySpecificity, matchRoute, segmentsOf } from "../../../src/local/host/http-routes.js";
import { parseSchedule } from "../../../src/local/host/ncrontab.js";
import { appWith, folderWith } from "../../support/apps.js";

const OVERRIDE = "AzureFunctionsJobHost__extensions__eventHubs__";
const withHubOptions = (eventHubs) => ({ "host.json": { extensions: { eventHubs } } });

describe("an app's configuration", () => {
  test("has the host's defaults", async () => {
    expect((await readAppConfig(appWith({}), {})).eventHubs).toEqual({
      maxBatchEvents: 100,
      prefetchEvents: 300,
      batchesPerCheckpoint: 1,
      startPosition: { offset: "-1" },
      balanceIntervalMs: 30_000,
      ownershipExpiryMs: 120_000,
    });
  });

  test("the environment wins over local.settings.json, which wins over host.json", async () => {
    const directory = appWith({
      ...withHubOptions({
        maxEventBatchSize: 1,
        prefetchCount: 1,
        loadBalancingUpdateInterval: "1.01:01:01.5",
        initialOffsetOptions: { type: "fromEnqueuedTime", enqueuedTimeUtc: "2020-01-02T03:04:05" },
      }),
      "local.settings.json": {
        Values: { [`${OVERRIDE}maxEventBatchSize`]: "2", [`${OVERRIDE}prefetchCount`]: 2 },
      },
    });
    const { eventHubs } = await readAppConfig(directory, { [`${OVERRIDE}MAXEVENTBATCHSIZE`]: "3" });
    expect(eventHubs).toMatchObject({
      maxBatchEvents: 3,
      prefetchEvents: 2,
      balanceIntervalMs: 90_061_500,
      startPosition: { enqueuedOn: new Date("2020-01-02T03:04:05Z") },
    });
  });

  test.each([
    [withHubOptions({ maxEventBatchSize: 0 }), /maxEventBatchSize.*at least 1/],
    [withHubOptions({ loadBalancingUpdateInterval: "30s" }), /a time span/],
    [withHubOptions({ initialOffsetOptions: { type: "latest" } }), /fromStart, fromEnd/],
    [{ "local.settings.json": '{ "Values": SECRET' }, /^(?!.*SECRET).*is not valid JSON/],
    [{ "package.json": {} }, /is not a function app/],
  ])("refuses %j", async (files, message) => {
    await expect(readAppConfig(appWith(files), {})).rejects.toThrow(message);
  });
});

test.each([
  ["./dist/a.js", ["dist/a.js"]],
  ["dist/*.js", ["dist/a.js", "dist/b.js"]],
  ["dist/**/*.js", ["dist/a.js", "dist/b.js", "dist/f/c.js", "dist/f/g/d.js"]],
  ["dist/{b.js,f/?.js}", ["dist/b.js", "dist/f/c.js"]],
  ["build/*.js", []],
])("the glob %s finds %j", async (glob, expected) => {
  const names = ["a.js", "a.js.map", "b.js", ".hidden.js", "f/c.js", "f/g/d.js"];
  const directory = folderWith(Object.fromEntries(names.map((name) => [`dist/${name}`, ""])));
  const found = await findEntryPoints(directory, glob);
  expect(found.map((file) => relative(directory, file))).toEqual(expected);
});

describe("a schedule", () => {
  test.each([
    ["*/5 * * * * *", "2026-03-04T10:20:35"],
    ["0 */15 * * * *", "2026-03-04T10:30:00"],
    ["10/20 * * * * *", "2026-03-04T10:20:50"],
    ["0 30 9 * * Sat,0", "2026-03-07T09:30:00"],
    ["0 0 9-17/4 * * *", "2026-03-04T13:00:00"],
    ["0 0 0 13 * Friday", "2026-03-13T00:00:00"],
    ["0 0 29 feb *", "2028-02-29T00:00:00"],
  ])("%s next occurs at %s", (schedule, next) => {
    expect(parseSchedule(schedule)(Date.parse("2026-03-04T10:20:30Z"))).toBe(
      Date.parse(`${next}Z`),
    );
  });

  test.each(["", "* * *", "60 * * * * *", "*/0 * * * * *", "0 0 0 30 2 *", "x * * * * *"])(
    "%j is refused",
    (schedule) => expect(() => parseSchedule(schedule)).toThrow(/INVALID_TRIGGER.*six fields/),
  );
});

describe("a route", () => {
  test.each([
    ["api/items/{id:int}", "/API/items/7/", { id: "7" }],
    ["api/items/{id:int}", "/api/items/x", undefined],
    ["api/items/{id}", "/api/items", undefined],
    ["api/items/{id?}", "/api/items", {}],
    ["api/items/{id=all}", "/api/items", { id: "all" }],
    ["api/items", "/api/items/7", undefined],
    ["api/{*rest}", "/api/a/b", { rest: "a/b" }],
    ["api/{*rest}", "/api", {}],
  ])("%s takes from %s %j", (route, path, parameters) => {
    expect(matchRoute(route, segmentsOf(path))).toEqual(parameters);
  });

  test("is tried before a more general one", () => {
    const routes = ["a/b", "a/{id:int}", "a/{name}", "a/{*rest}"];
    expect(routes.toReversed().sort(bySpecificity)).toEqual(routes);
  });
});
