// Scales and their ticks. A tick is a value and its label.

import { clamp, DAY, MONTHS, writtenNumber, writtenTime } from "./text.js";

export function extent(values, log) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    if (!Number.isFinite(value) || (log && value <= 0)) continue;
    low = Math.min(low, value);
    high = Math.max(high, value);
  }
  if (low <= high) return [low, high];
  return log ? [1, 10] : [0, 1];
}

// From values to pixels, with a margin. A log scale puts 0 far below its low end.
export function scaleOf([low, high], from, to, log, margin = 0.04) {
  const forth = log ? (value) => Math.log(Math.max(value, 1e-300)) : (value) => value;
  const back = log ? Math.exp : forth;
  const roomForOneValue = log ? 0.5 : 0.05 * Math.abs(high) || 1;
  const room = margin * (forth(high) - forth(low)) || roomForOneValue;
  const first = forth(low) - room;
  const last = forth(high) + room;
  const scale = (value) => from + (to - from) * clamp((forth(value) - first) / (last - first), -20, 20);
  return Object.assign(scale, { low: back(first), high: back(last), log });
}

export function roundStep(least, multiples = [1, 2, 5, 10]) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * multiples.find((multiple) => multiple * power >= least * (1 - 1e-9));
}

export function tickText(value) {
  const size = Math.abs(value);
  const plain = (number) => writtenNumber(number, 8);
  if (size >= 1e6 && size < 1e12) return `${plain(value / 1e6)}M`;
  return size >= 1e4 && size < 1e6 ? `${plain(value / 1e3)}k` : plain(value);
}

export function numberTicks({ low, high, log }, most) {
  const values = log && high > 8 * low ? powersOfTen(low, high, most) : evenSteps(low, high, most);
  return values.map((value) => [value, tickText(value)]);
}

// With their triples, if there is room.
function powersOfTen(low, high, most) {
  const decades = Math.log10(high / low);
  const stride = Math.ceil(decades / most);
  const multiples = decades < most / 2 ? [1, 3] : [1];
  const values = [];
  for (let power = Math.floor(Math.log10(low)); power <= Math.floor(Math.log10(high)); power++) {
    if (power % stride === 0) values.push(...multiples.map((multiple) => Number(`${multiple}e${power}`)));
  }
  return values.filter((value) => value >= low && value <= high);
}

function evenSteps(low, high, most) {
  const step = roundStep((high - low) / most);
  const first = Math.ceil(low / step);
  const values = [];
  for (let count = first; values.length <= most && count * step <= high; count++) values.push(count * step);
  return values;
}

export function dateTicks({ low, high }, most) {
  const days = [1, 2, 7, 14, 21].find((stride) => (high - low) / stride <= most);
  return days ? dayTicks(low, high, days) : monthTicks(low, high, most);
}

function dayTicks(low, high, stride) {
  const ticks = [];
  for (let day = Math.ceil(low / stride) * stride; day <= high; day += stride) {
    const withoutYear = writtenTime(day, true).replace(/ \d+$/, "");
    ticks.push([day, withoutYear]);
  }
  return ticks;
}

// A January is named by its year.
function monthTicks(low, high, most) {
  const least = (high - low) / 30.4 / (most + 2);
  const stride = [1, 2, 3, 6].find((months) => months >= least) ?? 12 * Math.ceil(roundStep(least / 12));
  const firstYear = new Date(low * DAY).getUTCFullYear();
  const ticks = [];
  for (let month = Math.floor((12 * firstYear) / stride) * stride; ; month += stride) {
    const year = Math.floor(month / 12);
    const day = Date.UTC(year, month % 12) / DAY;
    if (!(day <= high)) return ticks;
    if (day >= low) ticks.push([day, month % 12 ? MONTHS[month % 12] : String(year)]);
  }
}
