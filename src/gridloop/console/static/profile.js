// Voltage against distance from the source, in one small plot for each phase.

import { addTo, begin, colour, label, levels, markers, nearest, rem, scale, stroke, ticks } from "./canvas.js";
import { $, showTip, write } from "./dom.js";
import { DEAD_PU, describeBus, isShown, sideOf } from "./feeder.js";
import { select, state } from "./state.js";

const canvas = $("profile");
let placed = []; // [x, y] of each node that is drawn

/** Each bus's distance: in km, or in branches where the model's lines have no lengths. */
function distances(scene) {
  const km = scene.bus_distance_km;
  return km.some((value) => value > 0) ? [km, "km"] : [scene.depth, "branches"];
}

function voltageRange(frame, nodes) {
  let [low, high] = frame.limits_pu;
  for (const node of nodes) {
    const value = frame.voltage_pu[node];
    if (value > DEAD_PU) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [Math.floor(low * 100 - 0.5) / 100, Math.ceil(high * 100 + 0.5) / 100]; // steady as values move
}

function drawPhase(pen, nodes) {
  const { scene, frame } = state;
  const groups = new Map();
  const crowded = nodes.length > 600;
  pen.beginPath();
  for (const node of nodes) {
    const [from, to] = [placed[scene.upstream[node]], placed[node]];
    if (from && !(crowded && to[0] - from[0] < 0.2 && scene.isServed[node])) { // or services hide the rest
      pen.moveTo(from[0], from[1]);
      pen.lineTo(to[0], to[1]);
    }
    if (scene.isServed[node]) {
      const key = `${sideOf(frame.voltage_pu[node], frame.limits_pu)}|${scene.isEstimated[node] ? 1 : ""}`;
      addTo(groups, key, to);
    }
  }
  stroke(pen, crowded ? colour.band : colour.muted, 1);
  const radius = crowded ? 0.9 : nodes.length > 120 ? 1.5 : 2.2;
  for (const key of [...groups.keys()].sort()) {
    const [side, hollow] = key.split("|");
    markers(pen, groups.get(key), Math.max(radius, side || hollow ? 1.7 : 0), side, colour[side || "trace"], hollow);
  }
}

export function drawProfile() {
  const { scene, frame } = state;
  const { pen, width, height } = begin(canvas);
  const [distance, unit] = distances(scene);
  write($("profile-note"), `pu against ${unit} from the source`);
  const along = (node) => distance[scene.node_bus[node]];
  const shown = [...scene.nodes.keys()].filter((node) => along(node) !== null && isShown(scene, frame, node));
  const phases = [..."ABC"]
    .map((name, phase) => [name, shown.filter((node) => Math.max(scene.phase[node], 0) === phase)])
    .filter(([, nodes]) => nodes.length);
  const [range, reach] = [voltageRange(frame, shown), [0, 1.03 * distance.reduce((a, b) => Math.max(a, b)) || 1]];
  const each = (width - 2.2 * rem) / phases.length;
  placed = scene.nodes.map(() => null);
  phases.forEach(([name, nodes], index) => {
    const left = 3 * rem + index * each;
    const box = { left, right: left + each - 0.9 * rem, top: 1.7 * rem, bottom: height - 1.3 * rem };
    const [x, y] = [scale(reach, [box.left + 2, box.right]), scale(range, [box.bottom, box.top])];
    label(pen, `Phase ${name}`, box.left, 0.9 * rem, "left", colour.ink);
    levels(pen, box, y, range, frame.limits_pu, index === 0);
    for (const [value, text] of ticks(reach, each / (2.8 * rem))) {
      if (x(value) < box.right - 0.5 * rem) label(pen, text, x(value), height - 0.5 * rem, "center");
    }
    for (const node of nodes) placed[node] = [x(along(node)), Math.min(y(frame.voltage_pu[node]), box.bottom)];
    drawPhase(pen, nodes);
  });
}

function busAt(event) {
  const node = nearest(event, placed.length, (index) => placed[index] ?? [NaN, NaN]);
  return node === null ? null : state.scene.node_bus[node];
}

canvas.onpointermove = (event) => {
  const bus = busAt(event);
  showTip(event, bus === null ? null : describeBus(state.scene, state.frame, bus));
};
canvas.onpointerleave = (event) => showTip(event, null);
canvas.onclick = (event) => {
  const index = busAt(event);
  showTip(event, null);
  if (index !== null) select({ kind: "bus", index });
};
