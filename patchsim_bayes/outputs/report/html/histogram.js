// A parameter's prior and posterior, as two histograms of the same height.

import { extent, numberTicks, scaleOf } from "./axes.js";
import { addCursor, boxOf, frame, pathThrough } from "./chart.js";
import { numbers } from "./data.js";
import { clamp, svg, writtenNumber, writtenRange } from "./text.js";

export function histogramChart(gallery, index, width) {
  const { log, outlines, posterior } = gallery.histograms[index];
  const [low, median, high] = numbers(posterior);
  const box = { ...boxOf(width, 10), height: 130, bottom: 108 };
  const kinds = ["prior", "posterior"];
  const shapes = outlines.map(([edges, heights]) => ({ edges: [...numbers(edges)], heights: numbers(heights) }));
  const allEdges = shapes.flatMap((shape) => shape.edges);
  const x = scaleOf(extent(allEdges, log), box.left, box.right, log);
  const y = (height) => box.bottom - height * (box.bottom - box.top - 2);
  const marks = shapes.map(({ edges, heights }, kind) => {
    const points = edges.map((edge, at) => [x(edge), y(heights[at])]);
    return svg("path", {
      class: kinds[kind],
      d: pathThrough([[x(edges[0]), y(0)], ...points, [x(edges.at(-1)), y(0)]]),
    });
  });
  const middles = ({ edges }) => edges.flatMap((edge, at) => (at % 2 ? [] : [(edge + edges[at + 1]) / 2]));
  const values = shapes.flatMap(middles).sort((a, b) => a - b);
  const heightAt = ({ edges, heights }, value) =>
    value < edges[0] ? 0 : (heights[edges.findIndex((edge) => edge >= value)] ?? 0);
  const xTicks = numberTicks(x, clamp(Math.floor(width / 60), 3, 7));
  const chart = frame(box, gallery.captions[index], x, xTicks, y, [], marks);
  const atMedian = values.findIndex((value) => value >= median);
  return addCursor(chart, box, values.map(x), atMedian, (stop) => [
    `At ${writtenNumber(values[stop])}`,
    ...shapes.map(
      (shape, kind) => `The ${kinds[kind]} is at ${Math.round(100 * heightAt(shape, values[stop]))}% of its peak`,
    ),
    `Posterior median: ${writtenNumber(median)}`,
    `95% credible interval: ${writtenRange(low, high)}`,
  ]);
}
