// A layer's classes and their colours. Lightness carries the order, and a diverging scale is blue against orange,
// so both read without telling red from green.

import { roundStep, tickText } from "./axes.js";
import { numbers } from "./data.js";
import { clamp, html } from "./text.js";

const SEQUENTIAL = ["#fbf6cf", "#cfe8b0", "#8fd0b4", "#4bb0c0", "#2686b8", "#27569f", "#1b2a66"];
const DIVERGING = ["#1f4f8f", "#4a8bc2", "#94c1df", "#d8e9f3", "#fde6c8", "#f8b96f", "#dd7d22", "#98450a"];
export const NO_VALUE = "#c4c4c4";

// The same at every time, and for the ends of the interval. The outer classes are open.
export function classesOf(layer, log) {
  const [low, high] = usualRange(numbers(layer.values[1]), log);
  if (layer.centre !== null) return classesBetween(breaksAround(layer.centre, low, high), DIVERGING);
  const breaks = log ? logBreaks(low, high) : evenBreaks(low, high);
  const colourOf = (index) => SEQUENTIAL[Math.round((index * (SEQUENTIAL.length - 1)) / breaks.length)];
  return classesBetween(
    breaks,
    Array.from({ length: breaks.length + 1 }, (_, index) => colourOf(index)),
  );
}

// A missing value is of the class after the last.
function classesBetween(breaks, colours) {
  const classOf = (value) => (Number.isNaN(value) ? colours.length : breaks.findLastIndex((edge) => edge <= value) + 1);
  return { breaks, colours, classOf };
}

// Without the outer 1% at each end, unless the rest are all equal.
function usualRange(values, log) {
  const stride = 1 + 2 * Math.floor(values.length / 40000);
  const spaced = Float32Array.from({ length: Math.ceil(values.length / stride) }, (_, at) => values[at * stride]);
  const sample = spaced.filter((value) => Number.isFinite(value) && (!log || value > 0)).sort();
  const quantile = (share) => sample[Math.round(share * (sample.length - 1))] ?? 1;
  return quantile(0.01) < quantile(0.99) ? [quantile(0.01), quantile(0.99)] : [quantile(0), quantile(1)];
}

function evenBreaks(low, high) {
  const step = roundStep((high - low) / 7 || Math.abs(high) / 10 || 1, [1, 1.5, 2, 2.5, 3, 4, 5, 8, 10]);
  const first = Math.floor(low / step) + 1;
  const count = clamp(Math.floor(high / step) - first + 1, 1, 6);
  return Array.from({ length: count }, (_, index) => Number(((first + index) * step).toPrecision(10)));
}

function logBreaks(low, high) {
  if (high < 3 * low) return evenBreaks(low, high);
  const digits = high > 100 * low ? 1 : 2;
  const breaks = [1, 2, 3, 4, 5, 6].map((step) => low * (high / low) ** (step / 7));
  return [...new Set(breaks.map((edge) => Number(edge.toPrecision(digits))))];
}

// Around a positive centre, as Rt has, the classes are of equal ratios.
function breaksAround(centre, low, high) {
  const counts = [-3, -2, -1, 0, 1, 2, 3];
  if (centre <= 0) {
    const step = roundStep(Math.max(high - centre, centre - low, 1e-3) / 5);
    return counts.map((count) => Number((centre + count * step).toPrecision(10)));
  }
  const ratio = clamp(Math.max(high / centre, centre / Math.max(low, 1e-9)) ** (1 / 4), 1.03, 1.5);
  return counts.map((count) => Number((centre * ratio ** count).toFixed(ratio > 1.2 ? 1 : 2)));
}

export function legendOf({ breaks, colours }, missing) {
  const classes = colours.map((colour, index) => {
    const label = html("span", {}, index ? tickText(breaks[index - 1]) : "");
    return html("div", {}, html("i", { style: `background: ${colour}` }), label);
  });
  const none = html(
    "div",
    { class: "no-value" },
    html("i", { style: `background: ${NO_VALUE}` }),
    html("span", {}, missing),
  );
  return missing ? [...classes, none] : classes;
}
