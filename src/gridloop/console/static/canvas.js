// What every drawing shares: a sharp canvas, the theme's colours, axes and markers.

import { number } from "./format.js";

const NAMES = ["panel", "line", "grid", "ink", "soft", "trace", "muted", "band", "high", "low"];
export const colour = {};
export let rem = 13;

export function readTheme() {
  const style = getComputedStyle(document.body);
  for (const name of [...NAMES, "normal", "near-high", "near-low"]) colour[name] = style.getPropertyValue(`--${name}`).trim();
  rem = parseFloat(style.fontSize);
  colour.font = `${0.85 * rem}px ${style.fontFamily}`;
}

/** Clear a canvas and return its pen and its size, in CSS pixels. */
export function begin(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = colour.font;
  pen.textBaseline = "middle";
  return { pen, width, height };
}

export function scale([from, to], [start, end]) {
  const slope = (end - start) / (to - from || 1);
  const place = (value) => start + (value - from) * slope;
  place.invert = (pixel) => from + (pixel - start) / slope;
  return place;
}

/** Round values across a range, at most about `most` of them, each with its label. */
export function ticks([low, high], most) {
  const least = (high - low) / Math.max(most, 2.2);
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 6);
  const found = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) found.push([k * step, number(k * step, digits)]);
  return found;
}

export function rule(pen, [x0, y0, x1, y1], style, dash = []) {
  const sharp = (pixel) => Math.round(pixel) + 0.5;
  pen.beginPath();
  pen.moveTo(sharp(x0), sharp(y0));
  pen.lineTo(sharp(x1), sharp(y1));
  stroke(pen, style, 1, dash);
}

export function stroke(pen, style, width, dash = []) {
  pen.strokeStyle = style;
  pen.lineWidth = width;
  pen.setLineDash(dash);
  pen.stroke();
}

export function label(pen, text, x, y, align, style = colour.soft) {
  pen.textAlign = align;
  pen.fillStyle = style;
  pen.fillText(text, x, y);
}

/** Draw the levels of a value axis across a box, with their labels on its left if asked. */
export function levels(pen, box, y, range, limits, labelled = true) {
  const clear = ([value]) => !limits?.some((limit) => Math.abs(y(limit) - y(value)) < rem);
  const marks = ticks(range, Math.min((box.bottom - box.top) / ((limits ? 1 : 1.3) * rem), 8)).filter(clear);
  for (const [value, text] of marks) {
    rule(pen, [box.left, y(value), box.right, y(value)], value === 0 ? colour.line : colour.grid);
    if (labelled) label(pen, limits ? number(value, 2) : text, box.left - 6, y(value), "right");
  }
  for (const limit of limits ?? []) {
    rule(pen, [box.left, y(limit), box.right, y(limit)], colour.soft, [4, 3]);
    const crowded = limit === limits[0] && y(limits[0]) - y(limits[1]) < 0.8 * rem;
    if (labelled && !crowded) label(pen, String(limit), box.left - 6, y(limit), "right", colour.ink);
  }
}

/** Add a marker to the pen's path: a triangle that points out of the band, or else a dot. */
export function marker(pen, x, y, radius, side) {
  if (!side) {
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    return;
  }
  const tip = (side === "high" ? -1.5 : 1.5) * radius;
  pen.moveTo(x, y + tip);
  pen.lineTo(x + 1.35 * radius, y - 0.6 * tip);
  pen.lineTo(x - 1.35 * radius, y - 0.6 * tip);
  pen.closePath();
}

/** Draw a marker for each of `points`, [x, y]. An estimate's is hollow. */
export function markers(pen, points, radius, side, style, hollow) {
  pen.fillStyle = hollow ? colour.panel : style;
  for (const [x, y] of points) { // many short paths draw far faster than one long one
    if (radius < 1.3 && !side && !hollow) {
      pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      continue;
    }
    pen.beginPath();
    marker(pen, x, y, radius, side);
    pen.fill();
    if (hollow) stroke(pen, style, Math.min(radius / 2, 1.2));
  }
}

export function addTo(groups, key, item) {
  const group = groups.get(key);
  if (group) group.push(item);
  else groups.set(key, [item]);
}

/** The index of the point that is nearest to the pointer and within reach, or null. */
export function nearest(event, count, pointOf) {
  let [best, least] = [null, 1.2 * rem];
  for (let index = 0; index < count; index++) {
    const [x, y] = pointOf(index);
    const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
    if (distance < least) [best, least] = [index, distance];
  }
  return best;
}
