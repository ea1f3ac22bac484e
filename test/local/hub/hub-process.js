// A hub in a process of its own, for the tests that kill it. The argument is its directory.
import { createJiti } from "jiti";

const { startLocalHub } = await createJiti(import.meta.url).import(
  "../../../src/local/hub/index.ts",
);
const hub = await startLocalHub({
  directory: process.argv[2],
  hubs: [{ name: "orders", partitions: 1 }],
});
process.on("disconnect", () => hub.close());
process.send({ connectionString: hub.connectionString });
