// The feeder as a map, coloured by voltage. Drag to move it, and scroll to zoom.

import { addTo, begin, colour, label, marker, markers, nearest, rem, stroke } from "./canvas.js";
import { $, showTip, write } from "./dom.js";
import { busOf, describeBus, sideOf, worstNodes } from "./feeder.js";
import { counted, whole } from "./format.js";
import { select, state } from "./state.js";

const SHADES = 6; // on each side of the middle of the band
const MOST_LABELLED = 70;
const canvas = $("map");
let camera = null;
let points = [];

function fit(scene) {
  const [x, y] = [0, 1].map((axis) => {
    const values = scene.xy.filter((_, index) => index % 2 === axis);
    const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
    return { middle: (low + high) / 2, size: high - low || 1e-9 };
  });
  camera = { scene, x, y, zoom: 1, dx: 0, dy: 0 };
}

function project(width, height) {
  const { scene, x, y, zoom, dx, dy } = camera;
  const view = `${[width, height, rem, zoom, dx, dy]}`;
  if (view === camera.view) return points;
  camera.view = view;
  let [across, down] = [(width - 4 * rem) / x.size, (height - 3 * rem) / y.size];
  if (scene.schematic) down = Math.min(down, 4 * rem);
  else across = down = Math.min(across, down);
  return scene.buses.map((_, bus) => [
    width / 2 + dx + (scene.xy[2 * bus] - x.middle) * across * zoom,
    height / 2 + dy - (scene.xy[2 * bus + 1] - y.middle) * down * zoom,
  ]);
}

function mix(from, to, share) {
  const channel = (hex, at) => parseInt(hex.slice(at, at + 2), 16);
  return `rgb(${[1, 3, 5].map((at) => Math.round(channel(from, at) * (1 - share) + channel(to, at) * share))})`;
}

/** Grey in the middle of the band, tinted toward its edges, and in full colour only outside it. */
function looks(scene, frame) {
  const [low, high] = frame.limits_pu;
  const shades = Array.from({ length: 2 * SHADES + 1 }, (_, index) =>
    mix(colour.normal, colour[index < SHADES ? "near-low" : "near-high"], Math.abs(index / SHADES - 1)),
  );
  return Array.from(worstNodes(scene, frame), (node) => {
    if (node < 0) return { style: colour.line, side: "" };
    const value = frame.voltage_pu[node];
    const outward = (2 * value - low - high) / (high - low);
    const tint = Math.sign(outward) * Math.min(Math.max(Math.abs(outward) - 0.3, 0) / 0.7, 1);
    const side = scene.isServed[node] ? sideOf(value, frame.limits_pu) : "";
    const style = side ? colour[side] : shades[Math.round((tint + 1) * SHADES)];
    return { style, side, served: scene.isServed[node], hollow: scene.isEstimated[node] };
  });
}

function drawBranches(pen, scene, look, weight) {
  const [thin, thick] = [new Map(), new Map()];
  for (const ends of scene.branches) {
    const [from, to] = scene.parent[ends[0]] === ends[1] ? [ends[1], ends[0]] : ends;
    const trunk = Math.min(scene.nodesAt[from].length, scene.nodesAt[to].length) >= 3;
    addTo(trunk ? thick : thin, look[to].style, [points[from], points[to]]);
  }
  pen.lineCap = weight > 1 ? "round" : "butt"; // thousands of round ends are slow, and too small to see
  for (const [groups, width] of [[thin, weight], [thick, 1.9 * weight]]) {
    for (const [style, lines] of groups) {
      pen.beginPath();
      for (const [from, to] of lines) {
        pen.moveTo(from[0], from[1]);
        if (scene.schematic) pen.lineTo(from[0], to[1]);
        pen.lineTo(to[0], to[1]);
      }
      stroke(pen, style, width);
    }
  }
}

function drawBuses(pen, visible, look, radius) {
  const groups = new Map();
  for (const bus of visible) {
    const { side, style, served, hollow } = look[bus];
    if (served || radius > 3) addTo(groups, `${side}|${style}|${hollow ? 1 : ""}|${served ? 1 : 0.7}`, points[bus]);
  }
  for (const key of [...groups.keys()].sort()) { // those outside the limits come last, on top
    const [side, style, hollow, size] = key.split("|");
    markers(pen, groups.get(key), Math.max(radius * size, side ? 2.2 : hollow ? 1.6 : 0), side, style, hollow);
  }
}

function drawNames(pen, scene, visible, radius, width) {
  const taken = [];
  for (const bus of visible) {
    const [x, y] = points[bus];
    const size = pen.measureText(scene.buses[bus]).width;
    const box = [x + radius + 1, y - radius - rem, x + radius + size + 4, y - radius];
    const overlaps = ([x0, y0, x1, y1]) => box[0] < x1 && x0 < box[2] && box[1] < y1 && y0 < box[3];
    const covers = (other) => overlaps([...points[other], ...points[other]]);
    if (box[2] < width && !taken.some(overlaps) && !visible.some(covers)) {
      taken.push(box);
      const at = [box[0] + 1, box[1] + rem / 2];
      Object.assign(pen, { strokeStyle: colour.panel, lineWidth: 3, textAlign: "left" });
      pen.strokeText(scene.buses[bus], ...at); // a halo, against the lines behind it
      label(pen, scene.buses[bus], ...at, "left");
    }
  }
}

export function drawMap() {
  const { scene, frame, selection } = state;
  if (camera?.scene !== scene) fit(scene);
  const { pen, width, height } = begin(canvas);
  points = project(width, height);
  const inView = ([x, y]) => x > 0 && x < width && y > 0 && y < height;
  const visible = [...points.keys()].filter((bus) => inView(points[bus]));
  const radius = Math.min(Math.max(Math.sqrt((width * height) / (visible.length + 1)) / 10, 0.9), 0.32 * rem);
  const look = looks(scene, frame);
  drawBranches(pen, scene, look, Math.min(0.55 + radius / 4, 1.4));
  drawBuses(pen, visible, look, radius);
  if (visible.length <= MOST_LABELLED) drawNames(pen, scene, visible, radius, width);
  const [x, y] = points[scene.source_bus];
  pen.fillStyle = colour.ink;
  pen.fillRect(x - 4.5, y - 4.5, 9, 9);
  const chosen = selection && busOf(scene, selection);
  if (chosen !== null) {
    pen.beginPath();
    marker(pen, ...points[chosen], radius + 6, "");
    stroke(pen, colour.ink, 2);
  }
  const estimated = scene.estimated.length ? `, ${whole(scene.estimated.length)} estimated` : "";
  write($("map-note"), `${counted(scene.nodes.length, "node")}${estimated}${scene.schematic ? " · not to scale" : ""}`);
  write($("key-low"), String(frame.limits_pu[0]));
  write($("key-high"), `${frame.limits_pu[1]} pu`);
  $("key-estimated").hidden = !estimated;
}

function zoomBy(factor, x = 0, y = 0) {
  const zoom = Math.min(Math.max(camera.zoom * factor, 1), 2000);
  const keep = (shift, at) => (zoom === 1 ? 0 : at + ((shift - at) * zoom) / camera.zoom);
  Object.assign(camera, { dx: keep(camera.dx, x), dy: keep(camera.dy, y), zoom });
  drawMap();
}

const busAt = (event) => nearest(event, points.length, (bus) => points[bus]);
let dragged = 0;

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  const factor = Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002));
  zoomBy(factor, event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2);
});
canvas.onpointerdown = (event) => {
  dragged = 0;
  canvas.setPointerCapture(event.pointerId);
};
canvas.onpointermove = (event) => {
  const bus = event.buttons ? null : busAt(event);
  showTip(event, bus === null ? null : describeBus(state.scene, state.frame, bus));
  if (event.buttons) {
    dragged += Math.hypot(event.movementX, event.movementY);
    camera.dx += event.movementX;
    camera.dy += event.movementY;
    drawMap();
  }
};
canvas.onpointerleave = (event) => showTip(event, null);
canvas.onclick = (event) => {
  const index = busAt(event);
  if (dragged < 4) select(index === null ? null : { kind: "bus", index });
};
$("zoom-in").onclick = () => zoomBy(1.6);
$("zoom-out").onclick = () => zoomBy(1 / 1.6);
$("zoom-fit").onclick = () => zoomBy(0);
