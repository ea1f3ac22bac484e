import { avg, blobSink, count, pipeline, tableSink, tumbling } from "onceflow";
import type { Flight } from "./flight.js";

export default pipeline("flight-delays", (p) => {
  const flights = p.eventHub<Flight>("flights", {
    eventTime: (f) => f.date,
    watermarkDelay: "10m",
  });
  flights.to(blobSink("archive"));
  flights
    .filter((f) => f.distance > 0)
    // Senders use the origin as partition key, so no shuffle is needed.
    .keyBy((f) => f.origin, { partitioned: true })
    .window(tumbling("1d"))
    // "update" keeps an open window's row current. By default, it is written once the window closes.
    .aggregate("daily", { flights: count(), delay: avg((f) => f.delay) }, { emit: "update" })
    .to(tableSink("DailyDelays"));
});
