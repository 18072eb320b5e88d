// The right column: alarms, overrides, cars at risk, taps, the loop's health and the log.

import { send } from "./commands.js";
import { $, list, make, write } from "./dom.js";
import { FLEETS, namesOf } from "./feeder.js";
import { counted, minute, number, second, signed, whole } from "./format.js";
import { select, state } from "./state.js";

const MOST_CARS = 50;

function button(className, text, onclick) {
  return Object.assign(make("button", className, text), { onclick });
}

function link(name, selection) {
  return Object.assign(button("link clip", name, () => select(selection)), { title: name });
}

function alarms({ scene, frame, live }) {
  const sorted = frame.alarms.toSorted((a, b) => a.acknowledged - b.acknowledged || b.since_s - a.since_s);
  const create = ({ key }) => {
    const acknowledge = button("small command", "Acknowledge", () => send({ action: "acknowledge", alarm: key }));
    return make("li", "", make("span"), make("span", "soft"), acknowledge);
  };
  list($("alarms"), sorted, ({ key }) => key, create, (row, { text, since_s, acknowledged }) => {
    row.className = acknowledged ? "" : "new";
    write(row.children[0], text);
    write(row.children[1], `${live ? "since" : "as raised at"} ${second(scene, since_s)}${acknowledged ? " · acknowledged" : ""}`);
    row.children[2].hidden = acknowledged || !live;
  });
  write($("alarm-count"), sorted.length ? `${sorted.length} raised` : "");
}

function overrides({ scene, frame }) {
  $("override-panel").hidden = !frame.overrides.length;
  const create = ({ device }) => {
    const kind = Object.keys(FLEETS).find((each) => namesOf(scene, each).includes(device));
    const release = button("small command live-only", "Release", () => send({ action: "release", device }));
    return make("li", "", link(device, { kind, index: namesOf(scene, kind).indexOf(device) }), release, make("span", "soft"));
  };
  list($("overrides"), frame.overrides, ({ device }) => `${scene.run} ${device}`, create, (row, { kw, kvar, until_s }) => {
    const held = [[kw, "kW"], [kvar, "kvar"]].filter(([value]) => value !== null);
    write(row.children[2], `${held.map(([value, unit]) => `${number(value)} ${unit}`).join(", ")} until ${second(scene, until_s)}`);
  });
}

function risks({ scene, frame }) {
  $("risk-panel").hidden = !scene.chargers.ids.length;
  const count = frame.at_risk.length;
  const share = frame.cars ? `${count ? whole(count) : "none"} of ${whole(frame.cars)}` : "none plugged in";
  write($("risk-count"), share, count ? "bad" : "soft");
  const soonest = frame.at_risk.toSorted((a, b) => a[1] - b[1]).slice(0, MOST_CARS);
  list($("risks"), soonest, (car) => `${scene.run} ${car}`, ([index, leaves_s]) =>
    make("li", "", link(scene.chargers.ids[index], { kind: "charger", index }), make("span", "soft", `leaves ${minute(scene, leaves_s)}`)),
  );
}

function taps({ scene, frame, live }) {
  $("tap-panel").hidden = !scene.regulators.length;
  write($("tap-count"), `${counted(frame.summary.tap_steps, "step")} ${live ? "so far" : "in the run"}`);
  const create = (index) => make("li", "", link(scene.regulators[index], { kind: "regulator", index }), make("b"));
  list($("taps"), [...scene.regulators.keys()], (index) => `${scene.run} ${index}`, create, (row, index) =>
    write(row.children[1], signed(frame.taps[index])),
  );
}

/** Rows of label, text, and whether something is wrong. */
function healthRows({ frame, live }) {
  const { summary, figures, links } = frame;
  const gain = figures.loop_gain;
  const broken = Object.entries(links).filter(([, condition]) => condition !== "ok");
  const milliseconds = (value) => (Number.isFinite(value) ? `${number(value, value < 10 ? 2 : 0)} ms` : "–");
  const margin = gain === 0 ? "no feedback" : `${whole(100 * (1 - gain))}% (gain ${number(gain, 2)})`;
  return [
    ["Latency", `${milliseconds(frame.latency_ms)} · p99 ${milliseconds(summary.latency_ms?.p99)}`],
    [live ? "Missed deadlines" : "Missed deadlines, in all", whole(summary.missed_deadlines), summary.missed_deadlines > 0],
    ["Stability margin", Number.isFinite(gain) ? margin : "–", gain >= 1],
    ["Devices", frame.fallback ? "in fallback" : "on setpoints", frame.fallback],
    !frame.converged && ["Power flow", "not converged", true],
    ...broken.map(([name, condition]) => [name[0].toUpperCase() + name.slice(1), condition, true]),
    Object.keys(links).length > 0 && !broken.length && ["Links", `all ${Object.keys(links).length} up`],
  ].filter(Boolean);
}

function health() {
  const create = ([name]) => make("li", "", make("span", "soft", name), make("span"));
  list($("health"), healthRows(state), ([name]) => name, create, (row, [, text, wrong]) =>
    write(row.children[1], text, wrong ? "bad" : ""),
  );
}

function log({ scene, frame }) {
  list($("log"), frame.log, String, ([time_s, text]) =>
    make("li", "", make("span", "soft", second(scene, time_s)), make("span", "", text)),
  );
}

export function drawSide() {
  for (const draw of [alarms, overrides, risks, taps, health, log]) draw(state);
}
