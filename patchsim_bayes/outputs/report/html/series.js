// A chart over time: bands and their median, with the data and the nowcast on top.

import { dateTicks, extent, numberTicks, scaleOf } from "./axes.js";
import { addCursor, boxOf, frame, pathThrough, unbroken } from "./chart.js";
import { rowsOf } from "./data.js";
import { clamp, svg, writtenNumber, writtenRange, writtenTime } from "./text.js";

export function seriesChart(gallery, index, width, log) {
  const bands = rowsOf(gallery.bands, index);
  const observed = rowsOf(gallery.observed, index);
  const nowcast = rowsOf(gallery.nowcast, index);
  const { dated, end } = gallery.axes[gallery.axisOf[index]];
  const last = Math.fround(end);
  const series = { bands, observed, nowcast, last, dated };
  const times = [...new Set([...bands, ...observed, ...nowcast].map((row) => row.time))].sort((a, b) => a - b);
  const box = boxOf(width, 46);
  const x = scaleOf(extent([...times, last]), box.left, box.right, false, 0.02);
  const y = scaleOf(heightsOf(series, gallery.threshold, log), box.bottom, box.top, log);
  const marks = [svg("path", { class: "rule", d: `M${x(last)} ${box.top}V${box.bottom}` })];
  if (gallery.threshold) {
    marks.push(svg("path", { class: "threshold", d: `M${box.left} ${y(gallery.threshold)}H${box.right}` }));
  }
  const fitted = bands.filter((row) => row.time <= last);
  marks.push(...bandMarks(fitted, "fit", x, y));
  if (times.at(-1) > last) {
    const meeting = fitted.at(-1)?.time ?? last;
    const ahead = bands.filter((row) => row.time >= meeting);
    marks.push(...bandMarks(ahead, "forecast", x, y));
  }
  marks.push(...nowcastMarks(nowcast, x, y), ...dataMarks(observed, x, y, box));
  const xTicks = timeTicks(x, dated, clamp(Math.floor(width / 62), 3, 8));
  const yTicks = numberTicks(y, width > 450 ? 8 : 6);
  const chart = frame(box, gallery.captions[index], x, xTicks, y, yTicks, marks);
  const atEndOfData = times.findLastIndex((time) => time <= last);
  return addCursor(chart, box, times.map(x), atEndOfData, (stop) => linesAt(series, times[stop], gallery.interval));
}

function timeTicks(scale, dated, most) {
  if (dated) return dateTicks(scale, most);
  return numberTicks(scale, most).map(([time, label], index) => [time, index ? label : `day ${label}`]);
}

// What the cursor says. A row of a band or a nowcast has the quantiles at 2.5, 25, 50, 75 and 97.5%.
function linesAt({ bands, observed, nowcast, last, dated }, time, interval) {
  const valuesIn = (rows) => rows.filter((row) => row.time === time).map((row) => row.values);
  const lines = [writtenTime(time, dated)];
  for (const [value, low, high] of valuesIn(observed)) lines.push(`Reported: ${writtenReport(value, low, high)}`);
  for (const [lowest, , median, , highest] of valuesIn(nowcast)) {
    lines.push(`Nowcast: ${writtenNumber(median)} (95%: ${writtenRange(lowest, highest)})`);
  }
  for (const [lowest, lower, median, upper, highest] of valuesIn(bands)) {
    lines.push(
      `${time > last ? "Forecast" : "Fit"}, median: ${writtenNumber(median)}`,
      `50% ${interval} interval: ${writtenRange(lower, upper)}`,
      `95% ${interval} interval: ${writtenRange(lowest, highest)}`,
    );
  }
  return lines;
}

function writtenReport(value, low, high) {
  if (!Number.isNaN(value)) return writtenNumber(value, 6);
  if (high === Infinity) return `at least ${writtenNumber(low, 6)}`;
  return low === -Infinity
    ? `at most ${writtenNumber(high, 6)}`
    : `${writtenNumber(low, 6)} to ${writtenNumber(high, 6)}`;
}

function heightsOf({ bands, observed, nowcast, last }, threshold, log) {
  const all = (rows) => rows.flatMap((row) => row.values);
  const data = [...observed.map((row) => row.values[0]), ...all(nowcast)];
  const marked = threshold ? [0, threshold] : [];
  const [low, high] = extent([...all(bands), ...data, ...marked], log);
  if (log || threshold) return [low, high];
  // A wide forecast must not flatten the data.
  const past = extent([...all(bands.filter((row) => row.time <= last)), ...data])[1];
  const top = Math.max(3 * past, 1.1 * extent(bands.map((row) => row.values[3]))[1]);
  return [low, top > Math.max(low, 0) ? Math.min(top, high) : high];
}

function bandMarks(rows, kind, x, y) {
  const runs = unbroken(rows);
  const along = (run, column) => run.map((row) => [x(row.time), y(row.values[column])]);
  const band = (low) => runs.map((run) => pathThrough([...along(run, low), ...along(run, 4 - low).reverse()])).join("");
  return [
    ...[0, 1].map((low) => svg("path", { class: `band ${kind}`, d: band(low) })),
    svg("path", { class: `median ${kind}`, d: runs.map((run) => pathThrough(along(run, 2))).join("") }),
  ];
}

function nowcastMarks(rows, x, y) {
  const mark = ({ time, values: [lowest, , median, , highest] }) =>
    `M${x(time)} ${y(lowest)}V${y(highest)}M${x(time)} ${y(median) - 4}l4 4-4 4-4-4z`;
  return [svg("path", { class: "nowcast", d: rows.map(mark).join("") })];
}

// A value that a log scale cannot show is a hollow triangle on the axis.
function dataMarks(rows, x, y, box) {
  const exact = rows.filter((row) => !Number.isNaN(row.values[0]));
  const isBelow = (row) => y.log && row.values[0] <= 0;
  const path = (kind, chosen, shape, more) => svg("path", { class: kind, d: chosen.map(shape).join(""), ...more });
  const dot = (row) => `M${x(row.time)} ${y(row.values[0])}h0`;
  const size = rows.length < 50 ? 5 : 3;
  const span = ({ time, values }) => `M${x(time)} ${y(values[1])}V${y(values[2])}`;
  const triangle = (row) => `M${x(row.time)} ${box.bottom - 1}l-3-6h6z`;
  const intervals = rows.filter((row) => Number.isNaN(row.values[0]));
  const onScale = exact.filter((row) => !isBelow(row));
  return [
    path("interval", intervals, span),
    path("data", onScale, dot, { "stroke-width": size }),
    path("below", exact.filter(isBelow), triangle),
  ];
}
