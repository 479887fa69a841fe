// What every chart shares: its frame, its paths, and a cursor for the mouse, a finger and the arrow keys.

import { clamp, hideTip, html, showTip, svg } from "./text.js";

export function boxOf(width, left) {
  const height = Math.round(clamp(0.56 * width, 150, 320));
  return { width, height, left, right: width - 10, top: 6, bottom: height - 22 };
}

export function frame(box, caption, x, xTicks, y, yTicks, marks) {
  const { width, height, left, right, top, bottom } = box;
  const plot = { x: left, y: top, width: right - left, height: bottom - top };
  const gridLines = yTicks.map(([value]) => `M${left} ${y(value)}H${right}`);
  const tickMarks = xTicks.map(([value]) => `M${x(value)} ${bottom}v4`);
  const xLabel = ([value, label]) => {
    const halfWidth = 3.2 * label.length;
    return svg("text", { class: "x", x: clamp(x(value), halfWidth, width - halfWidth), y: bottom + 16 }, label);
  };
  const yLabel = ([value, label]) => svg("text", { class: "y", x: left - 5, y: y(value) + 4 }, label);
  return svg(
    "svg",
    {
      viewBox: `0 0 ${width} ${height}`,
      tabindex: 0,
      role: "img",
      "aria-label": `${caption}. The arrow keys read it.`,
    },
    svg("path", { class: "grid", d: gridLines.join("") }),
    svg("svg", { ...plot, viewBox: Object.values(plot).join(" ") }, ...marks), // which clips them
    svg("path", { class: "axis", d: `M${left} ${bottom}H${right}${tickMarks.join("")}` }),
    ...xTicks.map(xLabel),
    ...yTicks.map(yLabel),
  );
}

export function pathThrough(points) {
  return `M${points.map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}h0`;
}

// A line breaks at each row that lacks a value.
export function unbroken(rows) {
  const runs = [[]];
  for (const row of rows) {
    if (row.values.some(Number.isNaN)) runs.push([]);
    else runs.at(-1).push(row);
  }
  return runs.filter((run) => run.length);
}

// `stops` are the places across the chart that have something to say, and `linesAt` says it.
export function addCursor(chart, box, stops, first, linesAt) {
  if (!stops.length) return chart;
  const cursor = chart.appendChild(svg("path", { class: "cursor" }));
  let at = Math.max(first, 0);
  const show = (index) => {
    const { left, top, width } = chart.getBoundingClientRect();
    at = clamp(index, 0, stops.length - 1);
    cursor.setAttribute("d", `M${stops[at]} ${box.top}V${box.bottom}`);
    showTip(linesAt(at), left + (stops[at] * width) / box.width, top + 30);
  };
  const hide = () => {
    cursor.removeAttribute("d");
    hideTip();
  };
  const follow = (event) => {
    const { left, width } = chart.getBoundingClientRect();
    const x = ((event.clientX - left) * box.width) / width;
    const distance = (index) => Math.abs(stops[index] - x);
    show(stops.reduce((nearest, _, index) => (distance(index) < distance(nearest) ? index : nearest), 0));
  };
  // Around the chart, since an SVG element with a focus listener behaves differently in each browser.
  const holder = html("div", { class: "chart" }, chart);
  holder.addEventListener("pointerdown", follow);
  holder.addEventListener("pointermove", follow);
  holder.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && hide());
  holder.addEventListener("focusin", () => show(at));
  holder.addEventListener("focusout", hide);
  holder.addEventListener("keydown", (event) => {
    const next = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: stops.length - 1 }[event.key];
    if (event.key === "Escape") hide();
    if (next === undefined) return;
    event.preventDefault();
    show(next);
  });
  return holder;
}
