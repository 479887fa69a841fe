// A canvas's view of the map, and the outlines and arrows that are drawn over the colours.

import { isPlaced, ringsOf } from "./shapes.js";
import { clamp } from "./text.js";

const INK = "#1d2329";
export const DENSITY = 2; // of a canvas's pixels to the page's, so that it prints sharply

// From the grid to the page's pixels: multiply by `scale`, and add `x` or `y`.
export function viewOf(canvas, map, { zoom, focus }) {
  const [across, down] = map.size;
  const width = canvas.clientWidth || 300;
  const margin = width / 18;
  const height = Math.round(width * clamp(down / across, 0.45, 0.8));
  const scale = zoom * Math.min((width - 2 * margin) / across, (height - 2 * margin) / down);
  const [x, y] = zoom > 1 ? [focus.x, focus.y] : [across / 2, down / 2];
  const dot = clamp((0.22 * width * Math.sqrt(zoom)) / Math.sqrt(map.patches.length), 1, Math.max(width / 45, 7));
  return { width, height, zoom, scale, dot, x: width / 2 - scale * x, y: height / 2 - scale * y };
}

export function sized(canvas, width, height) {
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  return canvas.getContext("2d");
}

// It draws in the grid's units.
export function cleared(canvas, { view, width, height }) {
  const context = sized(canvas, width, height);
  const scale = DENSITY * view.scale;
  context.resetTransform();
  context.clearRect(0, 0, width, height);
  context.setTransform(scale, 0, 0, scale, DENSITY * view.x, DENSITY * view.y);
  context.lineJoin = context.lineCap = "round";
  return context;
}

export function outlineOf(shape, view) {
  const path = new Path2D();
  for (const ring of ringsOf(shape, view)) {
    path.moveTo(ring[0], ring[1]);
    for (let at = 2; at < ring.length; at += 2) path.lineTo(ring[at], ring[at + 1]);
  }
  return path;
}

// Dark on white, so that it shows on every colour.
export function strokeClearly(context, view, path, width) {
  for (const [colour, pixels] of [
    ["white", width + 2],
    [INK, width],
  ]) {
    context.strokeStyle = colour;
    context.lineWidth = pixels / view.scale;
    context.stroke(path);
  }
}

// Under each centre, or over it where an arrow arrives from below. One that would cover another is left out.
export function paintNames(context, view, { patches: names, routes }, shapes) {
  const rises = (from, to) => from.y - to.y > Math.abs(from.x - to.x) / 2;
  const taken = [];
  const namedAbove = routes
    .filter(([source, target]) => rises(shapes[source], shapes[target]))
    .map(([, target]) => target);
  context.setTransform(DENSITY, 0, 0, DENSITY, 0, 0);
  Object.assign(context, { font: "11px system-ui, sans-serif", fillStyle: INK, strokeStyle: "white", lineWidth: 3 });
  for (const { index, x, y, rings } of shapes.filter(isPlaced)) {
    const { width } = context.measureText(names[index]);
    const middle = view.x + view.scale * x;
    const left = clamp(middle - width / 2, 2, view.width - width - 2);
    const gap = rings.length ? 0 : view.dot;
    const drop = namedAbove.includes(index) ? -gap - 4 : gap + 12;
    const base = view.y + view.scale * y + drop;
    const covers = (other) => Math.abs(other.base - base) < 12 && other.left < left + width && left < other.right;
    if (middle < 0 || middle > view.width || taken.some(covers)) continue;
    taken.push({ left, right: left + width + 3, base });
    context.strokeText(names[index], left, base);
    context.fillText(names[index], left, base);
  }
}

// Each bends to its right, so that the two ways between a pair of patches lie apart.
export function paintRoutes(context, view, routes, shapes) {
  const largest = Math.max(...routes.map(([, , size]) => size));
  for (const [source, target, size] of routes) {
    const from = shapes[source];
    const to = shapes[target];
    const width = 0.7 + 2.3 * Math.sqrt(size / largest);
    const bend = { x: (from.x + to.x) / 2 - (to.y - from.y) / 5, y: (from.y + to.y) / 2 + (to.x - from.x) / 5 };
    const length = Math.hypot(to.x - from.x, to.y - from.y);
    const angle = Math.atan2(to.y - bend.y, to.x - bend.x);
    const back = (point, by, turn = 0) => [
      point[0] - by * Math.cos(angle + turn),
      point[1] - by * Math.sin(angle + turn),
    ];
    const gap = to.rings.length ? 5 : view.dot + 3;
    const end = back([to.x, to.y], Math.min(gap / view.scale, length / 4));
    const arrow = new Path2D();
    const head = Math.min((4 + 2 * width) / view.scale, length / 2);
    arrow.moveTo(from.x, from.y);
    arrow.quadraticCurveTo(bend.x, bend.y, ...end);
    arrow.moveTo(...back(end, head, 0.45));
    arrow.lineTo(...end);
    arrow.lineTo(...back(end, head, -0.45));
    strokeClearly(context, view, arrow, width);
  }
}
