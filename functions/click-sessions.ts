import { count, countDistinct, first, last, pipeline, session, tableSink } from "onceflow";

interface Click {
  readonly userId: string;
  readonly time: string;
  readonly page: string;
}

export default pipeline("click-sessions", (p) => {
  p.eventHub<Click>("clicks", { eventTime: (c) => c.time, watermarkDelay: "2m" })
    .keyBy((c) => c.userId)
    // A visit ends after half an hour without a click, and its row is written then.
    .window(session("30m"))
    .aggregate("visits", {
      clicks: count(),
      pages: countDistinct((c) => c.page),
      entryPage: first((c) => c.page),
      exitPage: last((c) => c.page),
    })
    .to(tableSink("Visits"));
});
