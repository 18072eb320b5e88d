// With several feeders: a tile for each, and one for their total.

import { $, list, make, write } from "./dom.js";
import { sideOf } from "./feeder.js";
import { counted, pu, whole } from "./format.js";
import { choose, state } from "./state.js";

function describe({ name, totals, limits_pu, alarms, stale, safe_state, status }) {
  const side = totals && (sideOf(totals.lowest_pu, limits_pu) || sideOf(totals.highest_pu, limits_pu));
  const fault = !totals ? "no data" : stale ? "stale" : status === "failed" ? status : safe_state && "safe state";
  const note = [fault, alarms && counted(alarms, "alarm")].filter(Boolean).join(" · ");
  return { name, title: name, ...totals, side, note, old: !totals || Boolean(stale) };
}

function together(tiles) {
  const known = tiles.filter((tile) => !tile.old);
  const all = (key, combine) => (known.length ? known.map((tile) => tile[key] ?? NaN).reduce((a, b) => combine(a, b)) : NaN);
  return {
    name: "",
    title: "Total",
    head_kw: all("head_kw", (a, b) => a + b),
    lowest_pu: all("lowest_pu", Math.min),
    highest_pu: all("highest_pu", Math.max),
    note: known.length < tiles.length ? `${known.length} of ${tiles.length} feeders` : "",
  };
}

function create({ name }) {
  const tile = make("button", "", make("b", "clip"), make("span"), make("span"), make("span"));
  return Object.assign(tile, { disabled: !name, onclick: () => choose({ wanted: name }) });
}

export function drawStrip() {
  const tiles = state.feeders.filter(({ name }) => name).map(describe);
  $("strip").hidden = !tiles.length;
  list($("strip"), tiles.length ? [together(tiles), ...tiles] : [], ({ name }) => name, create, (row, tile) => {
    row.className = tile.old ? "old" : "";
    row.ariaCurrent = tile.name === state.tile?.name;
    write(row.children[0], tile.title);
    write(row.children[1], tile.note, tile.note ? "bad" : "");
    write(row.children[2], `${whole(tile.head_kw)} kW`);
    write(row.children[3], `${pu(tile.lowest_pu)}–${pu(tile.highest_pu)} pu`, tile.side || "soft");
  });
}
