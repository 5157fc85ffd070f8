// What lies over the mask: outlines, dots, and whatever is being drawn.

import { $, spot } from "./drawing.js";

const DOT_PIXELS = 9; // from its centre, within which a click is on a dot

function shape(tag, attributes) {
  const made = document.createElementNS($("outlines").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

export function drawOutlines({ objects, size }, selected) {
  const layer = $("outlines");
  if (layer.drawn !== objects) {
    if (size) layer.setAttribute("viewBox", `-0.5 -0.5 ${size.join(" ")}`);
    layer.replaceChildren(...(objects ?? []).map(({ id, path }) => Object.assign(shape("path", { d: path }), { number: id })));
  }
  layer.drawn = objects;
  for (const path of layer.children) path.classList.toggle("selected", path.number === selected);
}

// The numbers of the objects at a place, from the top down. A thin one counts if it is only near.
export function objectsAt([across, down]) {
  const { x, y, width, height } = $("outlines").viewBox.baseVal;
  const point = new DOMPoint(x + across * width, y + down * height);
  const paths = [...$("outlines").children].reverse();
  const inside = paths.filter((path) => path.isPointInFill(point));
  return (inside.length ? inside : paths.filter((path) => path.isPointInStroke(point))).map(({ number }) => number);
}

// Each is {place, colour}, and may hold more.
export function drawDots(dots) {
  const dot = ({ place: [across, down], colour }) =>
    Object.assign(spot(colour, { left: `${100 * across}%`, top: `${100 * down}%` }), { className: "dot" });
  $("dots").replaceChildren(...dots.map(dot));
}

export function dotAt(dots, [across, down]) {
  const { width, height } = $("frame").getBoundingClientRect();
  return dots.findLast(({ place }) => Math.hypot((place[0] - across) * width, (place[1] - down) * height) < DOT_PIXELS);
}

// A box from the first place to the last, or a stroke of this many of the screen's pixels.
export function sketchOf(places, width) {
  const [[left, top], [right, bottom]] = [places[0], places.at(-1)];
  const d = width ? `M${places[0]}L${places.join(" ")}` : `M${left},${top}H${right}V${bottom}H${left}Z`;
  return shape("path", { d, class: width ? "stroke" : "box", "stroke-width": width || 2 });
}
