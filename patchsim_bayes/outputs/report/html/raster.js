// Which patch each pixel of a map belongs to. That is worked out once for a view, so the slider only has to look up
// colours, which is many times quicker than filling thousands of outlines again.

import { DENSITY, sized } from "./canvas.js";
import { NO_VALUE } from "./colours.js";
import { ringsOf } from "./shapes.js";
import { clamp } from "./text.js";

const EMPTY = 0;
const BORDER = 1;
const FIRST_PATCH = 2;
const MOST_BORDERED = 600;

export function rasterOf(view, shapes) {
  const width = Math.round(DENSITY * view.width);
  const height = Math.round(DENSITY * view.height);
  const raster = { view, width, height, owners: new Uint32Array(width * height), image: new ImageData(width, height) };
  const dots = shapes.filter((shape) => !shape.rings.length);
  const outlined = shapes.filter((shape) => shape.rings.length);
  for (const shape of [...outlined, ...dots]) fillShape(raster, shape);
  if (shapes.length / view.zoom ** 2 <= MOST_BORDERED) addBorders(raster);
  return raster;
}

// Row by row, between each pair of crossings, which leaves holes empty.
function fillShape({ view, width, height, owners }, shape) {
  const scale = DENSITY * view.scale;
  const left = DENSITY * view.x - 0.5;
  const top = DENSITY * view.y - 0.5;
  const crossings = new Map();
  for (const ring of ringsOf(shape, view)) {
    for (let at = 2; at < ring.length; at += 2) {
      const x0 = left + scale * ring[at - 2];
      const y0 = top + scale * ring[at - 1];
      const x1 = left + scale * ring[at];
      const y1 = top + scale * ring[at + 1];
      const end = Math.min(Math.max(y0, y1), height);
      for (let row = Math.max(Math.ceil(Math.min(y0, y1)), 0); row < end; row++) {
        if (!crossings.has(row)) crossings.set(row, []);
        crossings.get(row).push(clamp(Math.ceil(x0 + ((row - y0) * (x1 - x0)) / (y1 - y0)), 0, width));
      }
    }
  }
  crossings.forEach((columns, row) => {
    columns.sort((a, b) => a - b);
    for (let at = 1; at < columns.length; at += 2) {
      owners.fill(FIRST_PATCH + shape.index, row * width + columns[at - 1], row * width + columns[at]);
    }
  });
}

function addBorders({ width, owners }) {
  for (let at = 0; at < owners.length - width; at++) {
    const differsBelow = owners[at] !== owners[at + width];
    const differsToRight = owners[at] !== owners[at + 1] && (at + 1) % width > 0;
    if (differsBelow || differsToRight) owners[at] = BORDER;
  }
}

// Below 0 if there is none.
export function patchAt({ width, owners }, x, y) {
  return (owners[Math.floor(DENSITY * y) * width + Math.floor(DENSITY * x)] ?? EMPTY) - FIRST_PATCH;
}

// From "#rrggbb".
function pixelOf(colour) {
  const bytes = Uint8Array.from([1, 3, 5, 7], (at) => parseInt(`${colour}ff`.slice(at, at + 2), 16));
  return new Uint32Array(bytes.buffer)[0];
}

export function paintRaster(canvas, { width, height, owners, image }, values, { colours, classOf }) {
  const ofClass = [...colours, NO_VALUE].map(pixelOf);
  const ofOwner = new Uint32Array(FIRST_PATCH + values.length);
  ofOwner[BORDER] = pixelOf("#6e7781");
  for (let patch = 0; patch < values.length; patch++) ofOwner[FIRST_PATCH + patch] = ofClass[classOf(values[patch])];
  const pixels = new Uint32Array(image.data.buffer);
  for (let at = 0; at < pixels.length; at++) pixels[at] = ofOwner[owners[at]];
  sized(canvas, width, height).putImageData(image, 0, 0);
}
