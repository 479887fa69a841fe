// Starts every part, and joins them to the search box and the window's width.

import { contents, readBlock } from "./data.js";
import { startGallery } from "./gallery.js";
import { MapView } from "./map.js";
import { startTable } from "./search.js";
import { hideTip } from "./text.js";

async function start() {
  await readBlock();
  document.documentElement.classList.add("drawn");
  const searchBox = document.querySelector("nav input");
  const query = () => searchBox.value.trim().toLowerCase();
  const sections = ["fit", "reproduction", "priors"].filter((name) => contents[name]);
  const galleries = sections.map((name) => startGallery(document.getElementById(name), contents[name]));
  const tables = [...document.querySelectorAll(".table")].map(startTable);
  const map = contents.map && new MapView(document.getElementById("map"), contents.map);
  let width;
  const draw = () => {
    if (width === document.body.clientWidth) return; // a phone's height changes as it scrolls
    width = document.body.clientWidth;
    for (const show of galleries) show(query());
    map?.draw();
  };
  draw();
  addEventListener("resize", draw);
  searchBox.addEventListener("input", () => {
    for (const show of [...galleries, ...tables]) show(query());
    map?.search(query());
  });
  document.addEventListener("pointerdown", hideTip, true);
  document.documentElement.classList.add("ready");
}

start().catch((error) => {
  document.documentElement.classList.remove("drawn");
  throw error;
});
