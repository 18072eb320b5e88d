// Finds a bus or a device by any part of its name.

import { $, make } from "./dom.js";
import { namesOf } from "./feeder.js";
import { select, state } from "./state.js";

const KINDS = ["bus", "inverter", "battery", "charger", "regulator"];
const MOST = 12;
const [input, menu] = [$("search"), $("matches")];
let matches = [];
let active = 0;

function find(scene, text) {
  const found = [];
  for (const kind of KINDS) {
    namesOf(scene, kind).forEach((name, index) => {
      const at = name.toLowerCase().indexOf(text);
      if (at >= 0) found.push({ kind, index, name, rank: 1000 * Math.sign(at) + name.length });
    });
  }
  const node = scene.nodes.findIndex((name) => name.toLowerCase() === text); // as alarms name them
  if (node >= 0) found.push({ kind: "bus", index: scene.node_bus[node], name: scene.nodes[node], rank: 0 });
  return found.sort((a, b) => a.rank - b.rank).slice(0, MOST);
}

function pick({ kind, index }) {
  select({ kind, index });
  input.value = "";
  input.blur();
}

function show(open) {
  const rows = matches.map((match, index) => {
    const row = make("li", "", make("span", "clip", match.name), make("span", "soft", match.kind));
    return Object.assign(row, { role: "option", ariaSelected: index === active, onclick: () => pick(match) });
  });
  menu.replaceChildren(...(rows.length ? rows : [make("li", "soft", "Nothing has that name")]));
  menu.hidden = !open;
  input.ariaExpanded = open;
}

input.oninput = input.onfocus = () => {
  const text = input.value.trim().toLowerCase();
  [matches, active] = [text ? find(state.scene, text) : [], 0];
  show(text !== "");
};
input.onblur = () => show(false);
input.onkeydown = (event) => {
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "Enter" && matches.length) pick(matches[active]);
  else if (move && matches.length) {
    event.preventDefault();
    active = (active + move + matches.length) % matches.length;
    show(true);
  }
};
menu.onmousedown = (event) => event.preventDefault(); // or the blur would close it before the click
addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.closest("input, select")) {
    event.preventDefault();
    input.focus();
  }
});
