// The middle column: the feeder as a whole over time.

import { Chart, lineOf } from "./chart.js";
import { $, make, write } from "./dom.js";
import { pu, whole } from "./format.js";
import { state } from "./state.js";

function total(key, label, style, rest) {
  return lineOf(state.series, key, label, style, { value: state.tile.totals[key], ...rest });
}

function envelope({ frame }) {
  const edge = (key, label, side) => {
    const line = total(key, label, "solid", { format: pu });
    return { ...line, mean: line[side] }; // each bin's extreme, so that no excursion is hidden
  };
  const lines = [edge("lowest_pu", "lowest", "low"), edge("highest_pu", "highest", "high")];
  const cut = state.tile.totals.unsupplied;
  if (cut) lines.push({ key: "unsupplied", label: "nodes without supply", style: "none", value: cut, format: whole });
  return [lines, { limits: frame.limits_pu, envelope: true }];
}

function head({ frame, tile, series }) {
  const ahead = (column) => {
    const times = frame.outlook?.[0] ?? [];
    const first = Math.max(times.findLastIndex((time) => time <= frame.time_s), 0);
    const future = times.slice(first).map((time) => Math.max(time, frame.time_s));
    return future.length ? [future, frame.outlook[column].slice(first)] : null;
  };
  const planned = tile.totals.plan_kw !== null || series?.columns.get("plan_kw").mean.some(Number.isFinite);
  const plan = [
    total("forecast_kw", "forecast", "dotted", { ahead: ahead(1) }),
    total("plan_kw", "plan", "dashed", { ahead: ahead(2) }),
  ];
  return [[total("head_kw", "measured", "solid"), ...(planned ? plan : [])]];
}

function loading({ scene, frame }) {
  if (!scene.rated.length) return null;
  const line = total("loading_pu", frame.most_loaded ?? "most", "solid", { format: (value) => `${whole(100 * value)}%` });
  return [[{ ...line, mean: line.high }], { limits: [0, 1] }];
}

function solar({ scene }) {
  if (!scene.inverters.ids.length) return null;
  return [[
    total("solar_kw", "produced", "solid"),
    total("available_kw", "available", "area"),
    total("curtailed_kw", "curtailed", "dashed"),
  ]];
}

function vars({ scene }) {
  if (!scene.inverters.ids.length) return null;
  return [[total("inverter_kvar", "inverters absorb", "solid"), total("head_kvar", "head", "muted")]];
}

function charging({ scene, frame }) {
  const lines = [];
  if (scene.chargers.ids.length) {
    lines.push({ key: "cars", label: "plugged in", style: "none", value: frame.cars, format: whole });
    lines.push(total("charging_kw", "cars", "solid"));
  }
  if (scene.batteries.ids.length) lines.push(total("battery_kw", "batteries", "dashed"));
  return lines.length ? [lines] : null;
}

const panels = [
  ["Voltage", "pu", envelope],
  ["Head power", "kW", head],
  ["Loading", "pu of rating", loading],
  ["Solar", "kW", solar],
  ["Vars", "kvar", vars],
  ["Charging", "kW", charging],
].map(([title, unit, content]) => {
  const [canvas, legend] = [make("canvas"), make("div", "values")];
  Object.assign(canvas, { role: "img", ariaLabel: `${title} over time` });
  const note = make("span", "soft", unit);
  const heading = make("span", "heading", make("h2", "", title), note);
  const section = make("section", "", make("header", "", heading, legend), make("div", "plot", canvas));
  $("trends").append(section);
  return { section, note, content, chart: new Chart(canvas, legend) };
});

export function drawTrends() {
  write(panels[0].note, state.scene.estimated.length ? "pu, with estimates" : "pu");
  const contents = panels.map(({ content }) => content(state));
  panels.forEach(({ section }, index) => (section.hidden = !contents[index]));
  panels.forEach(({ chart }, index) => contents[index] && chart.show(...contents[index]));
}
