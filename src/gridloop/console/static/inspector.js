// The selected bus, device or regulator: its values, its history, and the override form.

import { Chart, lineOf } from "./chart.js";
import { send } from "./commands.js";
import { $, list, make, write } from "./dom.js";
import { FLEETS, busOf, isShown, nameOf } from "./feeder.js";
import { number, pu, signed } from "./format.js";
import { onChoice, select, state } from "./state.js";

const MOST_RELATED = 40;
const chart = new Chart($("history"), $("subject-values"));
const form = $("override");

function line(key, label, style, rest) {
  return lineOf(state.history, key, label, style, { value: state.frame[key][state.selection.index], ...rest });
}

function bus({ scene, frame, history }, index) {
  const nodes = scene.nodesAt[index].filter((node) => scene.phase[node] >= 0 || isShown(scene, frame, node));
  const lines = nodes.map((node, order) => {
    const name = scene.nodes[node];
    const label = scene.isEstimated[node] ? `${name} (estimated)` : name;
    const style = ["solid", "dashed", "muted"][order % 3];
    return lineOf(history, name, label, style, { value: frame.voltage_pu[node], format: pu });
  });
  const km = scene.bus_distance_km[index];
  const unserved = nodes.some((node) => scene.isServed[node]) ? "" : " · not served";
  const note = `voltage in pu${km ? ` · ${number(km, 2)} km from the source` : ""}${unserved}`;
  return { lines, note, options: { limits: frame.limits_pu } };
}

const CONTENT = {
  bus,
  inverter: ({ scene }, index) => ({
    note: `inverter · ${number(scene.inverters.rating[index])} kVA · producing is negative`,
    lines: [
      line("inverter_kw", "kW", "solid"),
      line("inverter_kvar", "kvar", "dashed"),
      line("available_kw", "kW available", "none"),
    ],
  }),
  battery: ({ scene }, index) => ({
    note: `battery · ${number(scene.batteries.rating[index])} kW · charging is positive`,
    lines: [line("battery_kw", "kW", "solid"), line("battery_kwh", "kWh stored", "area")],
  }),
  charger: ({ scene, frame }, index) => ({
    note: `charger · ${number(scene.chargers.rating[index])} kW${Number.isNaN(frame.charger_kw[index]) ? " · no car" : ""}`,
    lines: [line("charger_kw", "kW", "solid")],
  }),
  regulator: () => ({
    note: "regulator",
    lines: [line("taps", "tap", "solid", { format: signed })],
    options: { stepped: true },
  }),
};

function related({ scene, frame, selection }) {
  const at = busOf(scene, selection);
  if (selection.kind !== "bus") return at === null ? [] : [{ kind: "bus", index: at }];
  const idle = ({ kind, index }) => kind === "charger" && Number.isNaN(frame.charger_kw[index]);
  return scene.devicesAt[at].toSorted((a, b) => idle(a) - idle(b)).slice(0, MOST_RELATED);
}

export function drawInspector() {
  const { scene, selection } = state;
  const { lines, note, options } = CONTENT[selection.kind](state, selection.index);
  write($("subject"), `${selection.kind === "bus" ? "Bus " : ""}${nameOf(scene, selection)}`);
  write($("subject-note"), note);
  list($("related"), related(state), ({ kind, index }) => `${scene.run} ${kind} ${index}`, (other) => {
    const button = make("button", "small clip", make("span", "soft", `${other.kind} `), nameOf(scene, other));
    button.onclick = () => select(other);
    return button;
  });
  form.hidden = !(selection.kind in FLEETS);
  $("override-kvar").hidden = selection.kind !== "inverter";
  if (!form.hidden) offerRange(selection.kind, scene[FLEETS[selection.kind]].rating[selection.index]);
  chart.show(lines, options);
}

function offerRange(kind, rating) {
  const size = Math.floor(rating * 10) / 10;
  form.elements.kw.placeholder = { inverter: `−${size}…0`, battery: `±${size}`, charger: `0…${size}` }[kind];
  form.elements.kvar.placeholder = `±${size}`;
}

form.onsubmit = (event) => {
  event.preventDefault();
  const [kw, kvar, minutes] = ["kw", "kvar", "minutes"].map((name) => {
    const { value } = form.elements[name];
    return value === "" ? null : Number(value);
  });
  send({ action: "override", device: nameOf(state.scene, state.selection), kw, kvar, duration_s: 60 * minutes });
};
onChoice((changes) => "selection" in changes && form.reset());
$("close-inspector").onclick = () => select(null);
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && !event.target.closest("dialog, #finder")) select(null);
});
