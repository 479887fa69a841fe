// Elements, numbers and dates. Text only ever enters the page as a text node, so a user's names stay inert.

export const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
export const DAY = 86400000;
const GROUPED = new Intl.NumberFormat("en-US", { maximumFractionDigits: 12 });

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

// A whole number is written in full, as far as single precision holds it.
export function writtenNumber(value, digits = 3) {
  if (Number.isNaN(value)) return "none";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  const size = Math.abs(value);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return Number(value.toPrecision(digits)).toExponential();
  const kept = Number.isInteger(value) && size <= 2 ** 24 ? value : Number(value.toPrecision(digits));
  return GROUPED.format(kept + 0);
}

export function writtenRange(low, high) {
  return `${writtenNumber(low)} to ${writtenNumber(high)}`;
}

export function writtenTime(time, dated) {
  if (!dated) return `day ${writtenNumber(time, 6)}`;
  const date = new Date(time * DAY);
  return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
}

// The box that follows the pointer. Screen readers hear it, since the arrow keys move it too.
const tip = document.getElementById("tip");

export function showTip([first, ...rest], x, y) {
  tip.replaceChildren(html("strong", {}, first), ...rest.map((line) => html("div", {}, line)));
  tip.hidden = false;
  const { offsetWidth: width, offsetHeight: height } = tip;
  const room = document.documentElement.clientWidth;
  const left = x + 14 + width < room ? x + 14 : x - 14 - width;
  tip.style.left = `${clamp(left, 4, room - width - 4) + scrollX}px`;
  tip.style.top = `${(y - height - 14 > 0 ? y - height - 14 : y + 20) + scrollY}px`;
}

export function hideTip() {
  tip.hidden = true;
}
