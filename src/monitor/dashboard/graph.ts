import type { GraphNode } from "../status-types.js";
import { type Html, markup } from "./html.js";

/** Names are in a monospace font, so that their width is known here. */
const NODE = { height: 42, padding: 14, characterWidth: 7.6, maxCharacters: 28 };
const GAP = { x: 56, y: 12 };

const KINDS: Readonly<Record<GraphNode["kind"], readonly [label: string, tone: string]>> = {
  source: ["event hub", "first"],
  transform: ["step", "calm"],
  union: ["step", "calm"],
  late: ["late events", "calm"],
  stateful: ["stateful step", "second"],
  sink: ["sink", "good"],
};

interface Place {
  readonly column: number;
  readonly row: number;
}

/** Draws the steps from left to right. */
export function graph(nodes: readonly GraphNode[]): Html {
  const places = placesOf(nodes);
  const widths: number[] = [];
  nodes.forEach((node, index) => {
    const { column } = places[index] as Place;
    const characters = Math.max(shortened(node.name).length, KINDS[node.kind][0].length - 2);
    const width = Math.ceil(characters * NODE.characterWidth) + 2 * NODE.padding;
    widths[column] = Math.max(widths[column] ?? 0, width);
  });
  const leftOf = (column: number): number =>
    widths.slice(0, column).reduce((sum, width) => sum + width + GAP.x, 1);
  const boxOf = (index: number): { x: number; y: number; width: number } => {
    const { column, row } = places[index] as Place;
    return { x: leftOf(column), y: 1 + row * (NODE.height + GAP.y), width: widths[column] ?? 0 };
  };

  const edges = nodes.flatMap(({ inputs }, index) =>
    inputs.map(({ from, isShuffled }) => {
      const [start, end] = [boxOf(from), boxOf(index)];
      const [fromY, toY] = [start.y + NODE.height / 2, end.y + NODE.height / 2];
      const bendX = end.x - GAP.x / 2;
      const path = `M${start.x + start.width},${fromY}H${end.x - GAP.x}C${bendX},${fromY} ${bendX},${toY} ${end.x - 6},${toY}H${end.x}m-5,-4l5,4l-5,4`;
      return markup`<path class="edge ${isShuffled && "shuffled"}" d="${path}"/>
        ${isShuffled && markup`<text x="${bendX}" y="${toY - 8}" text-anchor="middle">shuffle</text>`}`;
    }),
  );
  const boxes = nodes.map(({ name, kind, stages }, index) => {
    const { x, y, width } = boxOf(index);
    const [label, tone] = KINDS[kind];
    return markup`<g class="node ${tone}" transform="translate(${x} ${y})">
      <title>${name}, in stage ${stages.join(" and ")}</title>
      <rect width="${width}" height="${NODE.height}" rx="6"/>
      <text class="name" x="${NODE.padding}" y="18">${shortened(name)}</text>
      <text x="${NODE.padding}" y="33">${label}</text>
    </g>`;
  });
  const rows = Math.max(...places.map(({ row }) => row)) + 1;
  const [width, height] = [
    leftOf(widths.length) - GAP.x + 1,
    rows * (NODE.height + GAP.y) - GAP.y + 2,
  ];
  return markup`<div class="scroll"><svg class="graph" width="${width}" height="${height}" role="img"
    aria-label="The pipeline's steps">${edges}${boxes}</svg></div>`;
}

/** A node goes on in its input's row if it is the first to, and otherwise starts a row of its own. */
function placesOf(nodes: readonly GraphNode[]): Place[] {
  const places: Place[] = [];
  const rowEnds: number[] = [];
  nodes.forEach(({ inputs }, index) => {
    const column = Math.max(-1, ...inputs.map(({ from }) => places[from]?.column ?? 0)) + 1;
    const free = rowEnds.findIndex((end) => inputs.some(({ from }) => from === end));
    const row = free === -1 ? rowEnds.length : free;
    rowEnds[row] = index;
    places.push({ column, row });
  });
  return places;
}

function shortened(name: string): string {
  return name.length > NODE.maxCharacters ? `${name.slice(0, NODE.maxCharacters - 1)}…` : name;
}
