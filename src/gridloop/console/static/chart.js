// A chart over time. Its legend gives the present values, and a click seeks in a record.
//
// A line is { key, label, value, format, style, time_s, low, high, mean, ahead }. `style` is one
// of STYLES, "area" or "none" (legend only); `ahead` is [times, values] that lie in the future.

import { begin, colour, label, levels, rem, rule, scale, stroke } from "./canvas.js";
import { list, make, showTip, write } from "./dom.js";
import { sideOf } from "./feeder.js";
import { day, minute, number, second, wallStart } from "./format.js";
import { seek, state, timeRange } from "./state.js";

const STYLES = {
  solid: ["trace", 1.4, []],
  muted: ["muted", 1.3, []],
  dashed: ["trace", 1.2, [5, 3]],
  dotted: ["muted", 1.5, [1.5, 2.5]],
};
const TICKS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 14400, 21600, 43200];

function timeTicks([start, end], width) {
  const { scene } = state;
  const least = (end - start) / (width / (5.5 * rem));
  const step = TICKS_S.find((size) => size >= least) ?? 86400 * Math.ceil(least / 86400);
  const found = [];
  for (let wall = Math.ceil((wallStart(scene) + start) / step) * step; wall <= wallStart(scene) + end; wall += step) {
    const time_s = wall - wallStart(scene);
    const isDate = wall % 86400 === 0 && end - start > 2 * 86400;
    found.push([time_s, isDate ? day(scene, time_s).slice(5) : (step < 60 ? second : minute)(scene, time_s)]);
  }
  return found;
}

function valueRange(lines, limits, end_s) {
  let [low, high] = limits ?? [0, 0];
  const take = (value) => {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  };
  for (const line of lines) {
    line.low.forEach(take);
    line.high.forEach(take);
    line.ahead?.[1].forEach((value, index) => line.ahead[0][index] < end_s && take(value));
  }
  if (!limits && high - low < 2) high = low + 2;
  return [low - 0.07 * (high - low), high + 0.07 * (high - low)];
}

/** Call `draw` with the first and the last index of each stretch that has values. */
function stretches(values, draw) {
  for (let first = 0, last; first < values.length; first = last + 1) {
    for (last = first; Number.isFinite(values[last]); last++);
    if (last > first) draw(first, last - 1);
  }
}

function trace(pen, x, y, time_s, values, stepped) {
  stretches(values, (first, last) => {
    pen.moveTo(x(time_s[first]) - (first === last), y(values[first]));
    for (let i = first; i <= last; i++) {
      if (stepped && i > first) pen.lineTo(x(time_s[i]), y(values[i - 1]));
      pen.lineTo(x(time_s[i]), y(values[i]));
    }
  });
}

function fillBetween(pen, x, y, time_s, lower, upper, style) {
  pen.beginPath();
  stretches(upper, (first, last) => {
    pen.moveTo(x(time_s[first]), y(upper[first]));
    for (let i = first; i <= last; i++) pen.lineTo(x(time_s[i]), y(upper[i]));
    for (let i = last; i >= first; i--) pen.lineTo(x(time_s[i]), y(lower?.[i] ?? 0));
  });
  pen.fillStyle = style;
  pen.fill();
}

/** Draw the lines, in their own greys or all in one colour. */
function drawLines(pen, x, y, lines, { envelope, stepped }, tint) {
  pen.globalAlpha = tint ? 0.35 : 0.6;
  if (envelope) fillBetween(pen, x, y, lines[0].time_s, lines[0].mean, lines[1].mean, tint ?? colour.band);
  for (const { style, time_s, low, high, mean } of lines) {
    if (style === "area") fillBetween(pen, x, y, time_s, null, mean, colour.band);
    else if (style === "solid" && !envelope) fillBetween(pen, x, y, time_s, low, high, tint ?? colour.muted);
  }
  pen.globalAlpha = 1;
  for (const line of lines.filter(({ style }) => style in STYLES)) {
    const [name, width, dash] = STYLES[line.style];
    pen.beginPath();
    trace(pen, x, y, line.time_s, line.mean, stepped);
    if (line.ahead) trace(pen, x, y, ...line.ahead, true);
    stroke(pen, tint ?? colour[name], line.mean.length > 300 ? 0.8 * width : width, dash);
  }
}

function within(pen, { left, right }, top, bottom, draw) {
  pen.save();
  pen.beginPath();
  pen.rect(left, top, right - left, bottom - top);
  pen.clip();
  draw();
  pen.restore();
}

export class Chart {
  constructor(canvas, legend) {
    Object.assign(this, { canvas, legend, lines: [] });
    canvas.onpointermove = (event) => showTip(event, this.x && this.describe(this.x.invert(event.offsetX)));
    canvas.onpointerleave = (event) => showTip(event, null);
    canvas.onclick = (event) => this.x && seek(this.x.invert(event.offsetX));
  }

  /** `options` may hold voltage `limits`, and the flags `envelope` and `stepped`. */
  show(lines, options = {}) {
    this.lines = lines.filter((line) => line.mean);
    this.showLegend(lines.filter((line) => "value" in line), options);
    this.draw(this.lines.filter((line) => line.style !== "none"), options);
  }

  showLegend(lines, { limits, envelope }) {
    const create = () => make("span", "", make("i"), make("span", "soft"), " ", make("b"));
    list(this.legend, lines, (line) => line.key, create, (entry, { style, label, value, format = number }) => {
      const side = limits ? sideOf(value, limits) : "";
      write(entry.children[0], "", `key ${envelope ? "none" : style}`);
      write(entry.children[1], label);
      write(entry.children[2], `${{ low: "▼ ", high: "▲ " }[side] ?? ""}${format(value)}`, side);
    });
  }

  draw(lines, options) {
    const { pen, width, height } = begin(this.canvas);
    const box = { left: 3.3 * rem, right: width - 2, top: 0.5 * rem, bottom: height - 1.25 * rem };
    const { limits } = options;
    const span = timeRange();
    const range = valueRange(lines, limits, span[1]);
    const [x, y] = [scale(span, [box.left, box.right]), scale(range, [box.bottom, box.top])];
    this.x = x;
    for (const [time_s, text] of timeTicks(span, box.right - box.left)) {
      rule(pen, [x(time_s), box.top, x(time_s), box.bottom], colour.grid);
      if (x(time_s) + pen.measureText(text).width / 2 < width) label(pen, text, x(time_s), height - 0.5 * rem, "center");
    }
    levels(pen, box, y, range, limits);
    pen.lineJoin = "round";
    // A day's plan on an axis of seconds is millions of pixels long, and even clipped dashes cost time.
    const nearby = (time_s) => Math.min(Math.max(x(time_s), -width), 2 * width);
    const zones = limits
      ? [[box.top, y(limits[1]), colour.high], [y(limits[1]), y(limits[0])], [y(limits[0]), box.bottom, colour.low]]
      : [[box.top, box.bottom]];
    for (const [top, bottom, tint] of lines.length ? zones : []) {
      within(pen, box, top, bottom, () => drawLines(pen, nearby, y, lines, options, tint));
    }
    rule(pen, [x(state.frame.time_s), box.top - 3, x(state.frame.time_s), box.bottom + 2], colour.ink);
  }

  describe(time_s) {
    const times = this.lines[0]?.time_s ?? [];
    const index = times.findLastIndex((time) => time <= time_s);
    if (index < 0 || time_s > times.at(-1)) return null;
    const values = this.lines.map(({ label, mean, format = number }) => `${label}: ${format(mean[index])}`);
    return [`${day(state.scene, times[index])} ${second(state.scene, times[index])}`, ...values.slice(0, 16)];
  }
}

/** Join a line's description to its column of a series, if that has arrived. */
export function lineOf(series, key, label, style, rest = {}) {
  return { key, label, style, time_s: series?.time_s, ...series?.columns.get(key), ...rest };
}
