// The map: a layer's median beside the ends of its interval, and the fit of the patch that is chosen.

import { cleared, outlineOf, paintNames, paintRoutes, strokeClearly, viewOf } from "./canvas.js";
import { classesOf, legendOf } from "./colours.js";
import { block, contents, numbers } from "./data.js";
import { figureOf } from "./gallery.js";
import { paintRaster, patchAt, rasterOf } from "./raster.js";
import { isPlaced, shapeNear, shapesOf, shapeToward } from "./shapes.js";
import { clamp, hideTip, html, showTip, writtenNumber } from "./text.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const MOST_NAMED = 30;
const MOST_OUTLINED = 50;
const MOST_ZOOM = 32;
const FINGER = 14; // in pixels

export class MapView {
  constructor(section, map) {
    this.part = (name) => section.querySelector(`.${name}`);
    this.map = map;
    this.shapes = shapesOf(map);
    this.placed = this.shapes.filter(isPlaced);
    this.canvases = ["lower", "middle", "upper"].map(this.part);
    this.marks = this.part("marks");
    this.matches = [];
    this.zoom = 1;
    this.chosen = this.shapes[map.patches.indexOf(map.first)];
    this.listen();
    this.setLayer();
  }

  listen() {
    const on = (name, type, handle) => this.part(name).addEventListener(type, handle);
    on("layer", "change", () => this.setLayer());
    on("log", "change", () => {
      this.setClasses();
      this.paint();
      this.showFit();
    });
    on("time", "input", () => this.paintSoon());
    on("routes", "change", () => this.paintMarks());
    on("closer", "click", () => this.setZoom(2 * this.zoom));
    on("further", "click", () => this.setZoom(this.zoom / 2));
    on("marks", "pointermove", (event) => this.hover(event));
    on("marks", "pointerleave", hideTip);
    on("marks", "click", (event) => this.choose(this.shapeUnder(event)));
    on("marks", "keydown", (event) => {
      if (!ARROWS[event.key]) return;
      event.preventDefault();
      if (isPlaced(this.chosen)) this.choose(shapeToward(this.placed, this.chosen, ARROWS[event.key]));
      else this.choose(this.placed[0]);
    });
  }

  // A layer that has the same time stays at it.
  setLayer() {
    const slider = this.part("time");
    const label = this.layer?.labels?.[slider.value];
    const isFirst = !this.layer;
    const layer = this.map.layers[this.part("layer").value];
    this.layer = layer;
    const same = this.isMoved ? (layer.labels?.indexOf(label) ?? -1) : -1;
    slider.max = (layer.labels?.length ?? 1) - 1;
    slider.value = same < 0 ? layer.shown : same;
    slider.parentNode.hidden = slider.max === "0";
    this.part("log").disabled = layer.centre !== null || numbers(layer.values[1]).some((value) => value < 0);
    this.setClasses();
    if (!isFirst) this.paint();
  }

  setClasses() {
    const log = this.part("log");
    const lacksValues = this.layer.values.some((span) => numbers(span).some(Number.isNaN));
    this.classes = classesOf(this.layer, log.checked && !log.disabled);
    this.part("classes").replaceChildren(...legendOf(this.classes, lacksValues && this.layer.missing));
    this.part("unit").textContent = this.layer.unit;
  }

  setZoom(zoom) {
    this.zoom = clamp(zoom, 1, MOST_ZOOM);
    this.focus = isPlaced(this.chosen) ? this.chosen : this.placed[0];
    this.rasters = this.canvases.map((canvas) => rasterOf(viewOf(canvas, this.map, this), this.placed));
    this.paint();
    this.paintMarks();
  }

  get view() {
    return this.rasters[1].view;
  }

  // The lower end, the median and the upper end.
  valuesOf(index) {
    const at = this.part("time").value * this.shapes.length + index;
    return this.layer.values.map((span) => block[span[0] + at]);
  }

  get heading() {
    const label = this.layer.labels?.[this.part("time").value];
    return label ? `${this.layer.title}, ${label}` : this.layer.title;
  }

  linesOf({ index }) {
    const values = this.valuesOf(index);
    const { middle, missing, unit } = this.layer;
    const [low, median, high] = values.map((value) => (Number.isNaN(value) ? missing : writtenNumber(value)));
    if (values.every(Number.isNaN)) return [this.heading, `${middle}: ${missing}`];
    const withUnit = Number.isNaN(values[1]) ? median : `${median} (${unit})`;
    return [this.heading, `${middle}: ${withUnit}`, `95% interval: ${low} to ${high}`];
  }

  shapeUnder({ offsetX, offsetY }) {
    const { x, y, scale } = this.view;
    const hit = this.shapes[patchAt(this.rasters[1], offsetX, offsetY)];
    return hit ?? shapeNear(this.placed, (offsetX - x) / scale, (offsetY - y) / scale, FINGER / scale);
  }

  hover(event) {
    const shape = event.pointerType === "mouse" && this.shapeUnder(event);
    if (shape) showTip([this.map.patches[shape.index], ...this.linesOf(shape)], event.clientX, event.clientY);
    else hideTip();
  }

  choose(shape) {
    if (!shape) return;
    const { x, y, scale, width, height } = this.view;
    const across = x + scale * shape.x;
    const down = y + scale * shape.y;
    this.chosen = shape;
    if (across < 0 || across > width || down < 0 || down > height) this.setZoom(this.zoom);
    else this.paintMarks();
    this.showValue();
    this.showFit();
  }

  // A name in full, or the only match, is chosen.
  search(query) {
    const nameOf = (shape) => this.map.patches[shape.index].toLowerCase();
    const matches = query ? this.shapes.filter((shape) => nameOf(shape).includes(query)) : [];
    this.matches = matches.length <= MOST_OUTLINED ? matches.filter(isPlaced) : [];
    this.choose(matches.length === 1 ? matches[0] : matches.find((shape) => nameOf(shape) === query));
    this.paintMarks();
  }

  draw() {
    this.setZoom(this.zoom);
    this.showFit();
  }

  // At most once a frame, however fast the slider moves.
  paintSoon() {
    this.isMoved = true;
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.paint());
  }

  paint() {
    const offset = this.part("time").value * this.shapes.length;
    this.canvases.forEach((canvas, end) => {
      const values = numbers(this.layer.values[end]).subarray(offset, offset + this.shapes.length);
      paintRaster(canvas, this.rasters[end], values, this.classes);
    });
    const label = this.layer.labels?.[this.part("time").value] ?? "";
    this.part("when").textContent = label;
    this.part("time").setAttribute("aria-valuetext", label);
    this.part("heading").textContent = this.heading;
    this.showValue();
  }

  paintMarks() {
    const { view } = this;
    const context = cleared(this.marks, this.rasters[1]);
    for (const shape of this.matches) strokeClearly(context, view, outlineOf(shape, view), 1);
    if (isPlaced(this.chosen)) strokeClearly(context, view, outlineOf(this.chosen, view), 2);
    if (this.part("routes").checked) paintRoutes(context, view, this.map.routes, this.shapes);
    if (this.placed.length / this.zoom ** 2 <= MOST_NAMED) paintNames(context, view, this.map, this.shapes);
  }

  showValue() {
    const lines = this.linesOf(this.chosen).map((line) => html("div", {}, line));
    this.part("readout").replaceChildren(html("h3", {}, this.map.patches[this.chosen.index]), ...lines);
  }

  // Those of the patch, or of the region or total that it is reported in.
  showFit() {
    const { fit } = contents;
    const { index } = this.chosen;
    const holder = this.part("patch-fit");
    const placeOf = ({ regions, total }) => total ?? regions?.[index] ?? this.map.patches[index];
    const isOfPatch = (series) => fit.patches[series] === placeOf(fit.axes[fit.axisOf[series]]);
    const width = holder.clientWidth || 300;
    const figures = [...fit.patches.keys()]
      .filter(isOfPatch)
      .map((series) => figureOf(fit, series, width, this.part("log").checked));
    if (figures.length) holder.replaceChildren(...figures);
    else holder.replaceChildren(html("p", {}, `This patch has no chart. ${fit.note}`));
  }
}
