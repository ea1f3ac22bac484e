/** The page's only style sheet. Its policy forbids style attributes, so colours go by class. */
export const STYLE = `
:root {
  color-scheme: light dark;
  --mono: ui-monospace, Consolas, "DejaVu Sans Mono", monospace;
  --page: #f5f6f8; --card: #fff; --line: #e2e5ea; --text: #1a2029; --soft: #5d6877;
  --blue: #2563d9; --violet: #8b4fd8; --green: #157a3f; --amber: #b05400; --red: #c62a2f;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #101319; --card: #191d26; --line: #2b313d; --text: #e6e9ee; --soft: #98a2b1;
    --blue: #6ea3ff; --violet: #be95f5; --green: #4fc580; --amber: #e8ac45; --red: #ff7b7f;
  }
}
* { box-sizing: border-box; }
body {
  margin: 0 auto; max-width: 1360px; padding: 18px 24px 40px; background: var(--page);
  color: var(--text); font: 14px/1.45 system-ui, "Segoe UI", Roboto, "Liberation Sans", sans-serif;
  font-variant-numeric: tabular-nums;
}
[hidden] { display: none !important; }
a { color: var(--blue); }
h1, h2, h3, p { margin: 0; }
h3 { font-size: 13px; font-weight: 600; }
code { font: 12px/1.5 var(--mono); }
.soft, small { color: var(--soft); font-size: 12px; font-weight: 400; }
.good { --tone: var(--green); } .warn { --tone: var(--amber); } .bad { --tone: var(--red); }
.calm { --tone: var(--soft); } .first { --tone: var(--blue); } .second { --tone: var(--violet); }
.pill, .verdict, .problem, .node rect { --wash: color-mix(in srgb, var(--tone) 10%, var(--card)); }

header { display: flex; flex-wrap: wrap; gap: 4px 14px; align-items: baseline; margin-bottom: 14px; }
header h1 { font-size: 18px; letter-spacing: -0.02em; margin-right: auto; }
#stale { display: none; margin-bottom: 12px; }
.stale #stale { display: block; }
.stale #main { filter: grayscale(1); opacity: 0.55; }
.verdict {
  padding: 12px 16px; border-radius: 8px; border-left: 5px solid var(--tone);
  background: var(--wash); color: var(--tone); font-size: 19px; font-weight: 650;
}
.pill {
  padding: 1px 9px; border-radius: 99px; background: var(--wash); color: var(--tone);
  font-size: 12px; font-weight: 600; white-space: nowrap;
}
nav { display: grid; gap: 10px; grid-template-columns: repeat(auto-fill, minmax(240px, 1fr)); margin: 12px 0 22px; }
.tab, .card { background: var(--card); border: 1px solid var(--line); border-radius: 8px; min-width: 0; }
.tab { padding: 10px 12px; color: inherit; text-decoration: none; }
.tab[aria-current="true"] { border-color: var(--blue); box-shadow: 0 0 0 1px var(--blue); }
.row { display: flex; gap: 8px; align-items: baseline; justify-content: space-between; }
.tab b { overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }

section { display: grid; gap: 12px; grid-template-columns: minmax(0, 1fr); }
section h2 { display: flex; gap: 10px; align-items: center; font-size: 17px; }
.problem { padding: 10px 14px; border-radius: 8px; background: var(--wash); overflow-wrap: anywhere; }
.problem b { color: var(--tone); margin-right: 6px; }
.card > .row { padding: 10px 14px 8px; }
.empty { padding: 0 14px 12px; color: var(--soft); }
.charts { display: grid; gap: 12px; grid-template-columns: repeat(auto-fit, minmax(270px, 1fr)); }
.figure { padding: 0 14px; margin-top: -6px; font-size: 22px; font-weight: 650; }
.key { margin-left: 10px; color: var(--tone); font-weight: 600; }
svg { display: block; }
svg text { fill: var(--soft); font-size: 10.5px; }
.chart { width: 100%; }
.chart line { stroke: var(--line); }
.chart .trace { fill: none; stroke: var(--tone); stroke-width: 1.8; stroke-linejoin: round; stroke-linecap: round; }
.chart .area { fill: var(--tone); opacity: 0.09; }
.chart circle { fill: var(--tone); }
.graph { margin: 0 14px 14px; }
.edge { fill: none; stroke: var(--soft); stroke-width: 1.3; opacity: 0.7; }
.edge.shuffled { stroke: var(--violet); stroke-dasharray: 4 3; opacity: 1; }
.node rect { fill: var(--wash); stroke: color-mix(in srgb, var(--tone) 45%, var(--card)); }
.node .name { fill: var(--text); font: 600 12.5px var(--mono); }

.scroll { overflow: auto; }
.rows { max-height: 340px; }
table { width: 100%; border-collapse: collapse; font-size: 13px; }
th, td { padding: 6px 14px; text-align: left; vertical-align: baseline; white-space: nowrap; }
th { position: sticky; top: 0; background: var(--card); color: var(--soft); font-size: 12px; font-weight: 500; }
td { border-top: 1px solid var(--line); }
.number { text-align: right; }
.prose { white-space: normal; overflow-wrap: anywhere; unicode-bidi: plaintext; }
td.prose { min-width: 200px; }
@media (max-width: 600px) { body { padding: 12px; } }
`;
