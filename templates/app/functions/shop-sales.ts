import { consoleSink, count, pipeline, sum, tableSink, tumbling } from "onceflow";

export interface Order {
  shop: string;
  cents: number;
  placedAt: string;
}

// Each shop's orders and takings, hour by hour.
export default pipeline("shop-sales", (p) => {
  const hourly = p
    .eventHub<Order>("orders", {
      eventTime: (order) => order.placedAt,
      // An hour stays open this much longer, for orders that arrive out of order.
      watermarkDelay: "5m",
    })
    .keyBy((order) => order.shop)
    .window(tumbling("1h"))
    .aggregate("hourly", { orders: count(), cents: sum((order) => order.cents) });

  hourly.to(tableSink("HourlySales", { name: "table" }));
  // This is what `npm start` prints. In Azure it would fill the logs, so remove it there.
  hourly.to(consoleSink());
});
