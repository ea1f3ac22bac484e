import { Decimal } from "onceflow";

export const TRIALS = {
  "docs/money.md: balances": {
    events: ["98765432109876543.21", "0.10", "1"].map((n) => `{"account":"a","amount":${n}}`),
    rows: {
      "table:Balances": [
        {
          key: "a",
          net: Decimal.from("98765432109876544.31"),
          tax: Decimal.from("24691358027469136.07"),
        },
      ],
    },
  },
};
