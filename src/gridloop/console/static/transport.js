// The bottom bar: pause and speed for a live run, the slider for a record, and the span shown.

import { send } from "./commands.js";
import { $, offer, write } from "./dom.js";
import { duration, whole } from "./format.js";
import { choose, state } from "./state.js";

const SPEEDS = [1, 10, 60, 360, 3600];
const SPANS_S = [7 * 86400, 86400, 6 * 3600, 3600, 600, 60, 10];
const PLAY_S = 60; // to play what the time axes show
const WATCHED_S = 900; // of wall time, that a live chart spans at first
let playing = null;
let shownSpeed = null;

const length_s = ({ scene }) => (scene.steps ?? Infinity) * scene.step_s;
const spans = () => SPANS_S.filter((span) => span < length_s(state) && span >= 10 * state.scene.step_s);

/** The span that suits a run that has just come into view. */
export function firstSpan() {
  const { live, tile } = state;
  const watched_s = WATCHED_S * (typeof tile.speed === "number" ? tile.speed : Infinity);
  if (!live || length_s(state) <= watched_s) return Infinity;
  return spans().find((span) => span <= watched_s) ?? spans().at(-1) ?? Infinity;
}

function play(on) {
  clearInterval(playing);
  playing = null;
  write($("play"), on ? "Pause" : "Play");
  if (!on) return;
  const last = state.tile.last_step;
  let position = state.step >= last ? 0 : state.step;
  playing = setInterval(() => {
    position += Math.min(state.span_s / state.scene.step_s, last) / (10 * PLAY_S);
    choose({ step: Math.min(Math.floor(position), last) });
    if (position >= last) play(false);
  }, 100);
}

export function drawTransport() {
  const { tile, frame, scene, live } = state;
  write($("pause"), tile.paused ? "Resume" : "Pause");
  const speeds = [...new Set([...SPEEDS, tile.speed])].filter(Number.isFinite).sort((a, b) => a - b);
  const name = (speed) => (speed === 1 ? "real time" : `${+speed.toPrecision(4)}×`);
  offer($("speed"), [...speeds.map((speed) => [speed, name(speed)]), ["max", "max (lockstep)"]]);
  if (shownSpeed !== tile.speed) $("speed").value = shownSpeed = tile.speed;
  offer($("span"), [[Infinity, "whole run"], ...spans().map((span) => [span, duration(span)])]);
  if (document.activeElement !== $("span")) $("span").value = state.span_s;
  Object.assign($("slider"), { max: tile.last_step, value: state.step, ariaValueText: $("clock").textContent });
  const steps = live ? scene.steps : tile.last_step + 1;
  write($("step"), `step ${whole(frame.step)}${steps ? ` of ${whole(steps)}` : ""}`);
}

$("pause").onclick = () => send({ action: state.tile.paused ? "resume" : "pause" });
$("speed").onchange = async ({ target: { value } }) => {
  await send({ action: "speed", speed: value === "max" ? value : Number(value) });
  shownSpeed = null; // from now on, show what the run reports
};
$("span").onchange = ({ target }) => choose({ span_s: Number(target.value) });
$("play").onclick = () => play(!playing);
$("slider").oninput = ({ target }) => {
  play(false);
  choose({ step: target.valueAsNumber });
};
