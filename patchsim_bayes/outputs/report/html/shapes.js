// The patches' outlines on the map's grid, and which patch lies near a point or in a direction.

import { numbers } from "./data.js";

// A ring is x and y in turn, and ends where it starts.
export function shapesOf(map) {
  const [centres, firstRing, firstVertex, vertices] = [map.centres, map.firstRing, map.firstVertex, map.vertices].map(
    numbers,
  );
  return map.patches.map((_, index) => {
    const rings = [];
    for (let ring = firstRing[index]; ring < firstRing[index + 1]; ring++) {
      rings.push(vertices.subarray(2 * firstVertex[ring], 2 * firstVertex[ring + 1]));
    }
    return { index, x: centres[2 * index], y: centres[2 * index + 1], rings };
  });
}

export function isPlaced(shape) {
  return Number.isFinite(shape.x);
}

// A patch without an outline is a dot.
export function ringsOf({ x, y, rings }, view) {
  if (rings.length) return rings;
  const radius = view.dot / view.scale;
  const angles = Array.from({ length: 25 }, (_, step) => ((step % 24) * Math.PI) / 12);
  return [angles.flatMap((angle) => [x + radius * Math.cos(angle), y + radius * Math.sin(angle)])];
}

function cheapest(shapes, costOf) {
  let best;
  let least = Infinity;
  for (const shape of shapes) {
    const cost = costOf(shape);
    if (cost < least) [best, least] = [shape, cost];
  }
  return best;
}

export function shapeNear(shapes, x, y, reach) {
  const distance = (shape) => Math.hypot(shape.x - x, shape.y - y);
  return cheapest(shapes, (shape) => (distance(shape) <= reach ? distance(shape) : Infinity));
}

export function shapeToward(shapes, from, [right, down]) {
  return cheapest(shapes, ({ x, y }) => {
    const along = (x - from.x) * right + (y - from.y) * down;
    const across = (x - from.x) * down + (y - from.y) * right;
    return along > 0 ? along + 2 * Math.abs(across) : Infinity;
  });
}
