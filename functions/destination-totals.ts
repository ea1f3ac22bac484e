import { count, max, pipeline, sum, tableSink } from "onceflow";
import type { Flight } from "./flight.js";

export default pipeline("destination-totals", (p) => {
  p.eventHub<Flight>("arrivals")
    // A destination's flights are spread over every partition, so they cross a shuffle hub.
    .keyBy((f) => f.destination)
    .aggregate("totals", {
      flights: count(),
      miles: sum((f) => f.distance),
      worstDelay: max((f) => f.delay),
    })
    .to(tableSink("DestinationTotals"));
});
