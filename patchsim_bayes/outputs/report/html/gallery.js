// A section's charts. Only the first that match the search are drawn, so that thousands cost no more than a dozen.

import { histogramChart } from "./histogram.js";
import { seriesChart } from "./series.js";
import { html, writtenNumber } from "./text.js";

// A few more than the first are all shown, rather than left behind a button. A phone has one column.
const [FIRST_CHARTS, MOST_AT_FIRST] = matchMedia("(max-width: 36rem)").matches ? [4, 6] : [12, 32];

export function figureOf(gallery, index, width, log) {
  const flag = index < gallery.flagged ? [html("b", {}, "fits badly")] : [];
  const chart = gallery.histograms ? histogramChart(gallery, index, width) : seriesChart(gallery, index, width, log);
  return html("figure", {}, html("figcaption", {}, gallery.captions[index], ...flag), chart);
}

// Returns the function that shows the charts whose captions hold some text.
export function startGallery(section, gallery) {
  const [panels, count, more, log] = [".panels", ".count", ".more", ".log"].map((selector) =>
    section.querySelector(selector),
  );
  const names = gallery.captions.map((caption) => caption.toLowerCase());
  let matches;
  let room;
  let lastQuery;
  const draw = () => {
    const shown = matches.slice(0, room);
    panels.classList.toggle("few", shown.length < 3 && !gallery.histograms);
    const width = parseFloat(getComputedStyle(panels).gridTemplateColumns) || 300;
    panels.replaceChildren(...shown.map((index) => figureOf(gallery, index, width, log?.checked)));
    more.hidden = shown.length === matches.length;
    count.textContent = more.hidden
      ? ""
      : `These are ${writtenNumber(shown.length)} of ${writtenNumber(matches.length)}.`;
    if (!matches.length) count.textContent = "Nothing here matches the search.";
  };
  log?.addEventListener("change", draw);
  more.addEventListener("click", () => {
    const next = room;
    room *= 4;
    draw();
    panels.children[next].querySelector("svg").focus();
  });
  return (query) => {
    if (query !== lastQuery) {
      matches = [...names.keys()].filter((index) => names[index].includes(query));
      room = matches.length > MOST_AT_FIRST ? FIRST_CHARTS : MOST_AT_FIRST;
    }
    lastQuery = query;
    draw();
  };
}
