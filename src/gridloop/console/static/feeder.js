// Look-ups on a feeder's scene, and how each bus's voltage stands against the limits.

import { pu } from "./format.js";

export const DEAD_PU = 0.5;
const NO_SUPPLY_PU = 0.05;
export const FLEETS = { inverter: "inverters", battery: "batteries", charger: "chargers" };

export function indexed(scene) {
  const nodesAt = scene.buses.map(() => []);
  scene.node_bus.forEach((bus, node) => nodesAt[bus].push(node));
  const devicesAt = scene.buses.map(() => []);
  for (const [kind, fleet] of Object.entries(FLEETS)) {
    scene[fleet].bus.forEach((bus, index) => devicesAt[bus].push({ kind, index }));
  }
  const mask = (nodes) => {
    const flags = new Uint8Array(scene.nodes.length);
    for (const node of nodes) flags[node] = 1;
    return flags;
  };
  return { ...scene, nodesAt, devicesAt, isServed: mask(scene.served), isEstimated: mask(scene.estimated) };
}

export function namesOf(scene, kind) {
  return kind in FLEETS ? scene[FLEETS[kind]].ids : kind === "bus" ? scene.buses : scene.regulators;
}

export const nameOf = (scene, { kind, index }) => namesOf(scene, kind)[index];

export function busOf(scene, { kind, index }) {
  return kind in FLEETS ? scene[FLEETS[kind]].bus[index] : kind === "bus" ? index : null;
}

/** "low", "high", or "" within the limits. */
export function sideOf(value, [low, high]) {
  return !Number.isFinite(value) ? "" : value < Math.fround(low) ? "low" : value > Math.fround(high) ? "high" : "";
}

/** Whether a node has a voltage worth drawing: neutrals and idle, dead conductors have not. */
export function isShown(scene, frame, node) {
  const value = frame.voltage_pu[node];
  return scene.isServed[node] ? value >= NO_SUPPLY_PU : scene.phase[node] >= 0 && value > DEAD_PU;
}

/** For each bus, its node that is furthest from the middle of the band, served ones first; or -1. */
export function worstNodes(scene, frame) {
  const middle = (frame.limits_pu[0] + frame.limits_pu[1]) / 2;
  const rank = (node) => 10 * scene.isServed[node] + Math.abs(frame.voltage_pu[node] - middle);
  const worst = new Int32Array(scene.buses.length).fill(-1);
  scene.node_bus.forEach((bus, node) => {
    if (isShown(scene, frame, node) && (worst[bus] < 0 || rank(node) > rank(worst[bus]))) worst[bus] = node;
  });
  return worst;
}

export function describeBus(scene, frame, bus) {
  const nodes = scene.nodesAt[bus].map((node) => {
    const estimated = scene.isEstimated[node] ? " (estimated)" : "";
    const value = frame.voltage_pu[node];
    return `${scene.nodes[node]}: ${value < NO_SUPPLY_PU && scene.isServed[node] ? "no supply" : `${pu(value)} pu`}${estimated}`;
  });
  const devices = scene.devicesAt[bus].map((device) => nameOf(scene, device));
  const more = devices.length > 3 ? ` and ${devices.length - 3} more` : "";
  return [`Bus ${scene.buses[bus]}`, ...nodes, ...(devices.length ? [devices.slice(0, 3).join(", ") + more] : [])];
}
