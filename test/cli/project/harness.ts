import { readdirSync, readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { appWith, ROOT } from "../../support/apps.js";
import { onceflow } from "../../support/cli.js";

export const HOST_JSON = JSON.parse(readFileSync(join(ROOT, "templates/app/host.json"), "utf8"));

/** Uses every kind of resource: a source, a shuffle, a lookup, and table, blob and hub sinks. */
export const SALES = `
  const orders = p.eventHub("orders");
  orders.to(blobSink("archive"));
  orders.lookup(tableReference("Shops"), (o) => o.shop, (o) => o).to(eventHubSink("enriched"));
  orders.keyBy((o) => o.shop).aggregate("totals", { n: count() }).to(tableSink("Totals"));
`;

/** An entry point that registers a pipeline for each name, with the given body. */
export function entryWith(bodies, options = {}) {
  const names = "blobSink, count, eventHubSink, pipeline, tableReference, tableSink";
  return [
    `import { ${names} } from "onceflow";`,
    'import { registerPipeline } from "onceflow/azure";',
    ...Object.entries(bodies).map(
      ([name, body]) =>
        `registerPipeline(pipeline("${name}", (p) => { ${body} }, ${JSON.stringify(options)}));`,
    ),
  ].join("\n");
}

export const WITH_WEBHOOK = { monitor: { alerts: { webhook: "AlertHook" } } };

export function salesApp(files = {}) {
  return appWith({ "host.json": HOST_JSON, "app.js": entryWith({ sales: SALES }), ...files });
}

/** Runs the command to its end. */
export async function command(args, options) {
  const run = onceflow(args, options);
  return { status: await run.exited, stdout: run.stdout, stderr: run.stderr };
}

export function filesIn(directory) {
  return readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(directory, join(entry.parentPath, entry.name)).replaceAll("\\", "/"))
    .sort();
}
