// Asks the server for the present moment, draws it, and asks again.

import { getNow, getScene, getSeries } from "./api.js";
import { readTheme } from "./canvas.js";
import { askForToken, drawCommands } from "./commands.js";
import { $ } from "./dom.js";
import { indexed } from "./feeder.js";
import { drawHeading } from "./heading.js";
import { drawInspector } from "./inspector.js";
import { drawMap } from "./map.js";
import { drawProfile } from "./profile.js";
import "./search.js";
import { drawSide } from "./side.js";
import { onChoice, state, timeRange } from "./state.js";
import { drawStrip } from "./strip.js";
import { drawTransport, firstSpan } from "./transport.js";
import { drawTrends } from "./trends.js";

const LIVE_MS = 250;
const IDLE_MS = 1000;
const SERIES_MS = 700;
let answeredAt = performance.now();
let painted = [];
let nudge = () => {};

/** Draw the page. The canvases are the costly part, so they wait until something has changed. */
function draw() {
  drawHeading();
  drawStrip();
  const { frame, scene, selection, series, history, span_s } = state;
  if (!frame) return;
  drawSide();
  drawTransport();
  drawCommands();
  $("inspector").hidden = !selection;
  $("profile-panel").hidden = Boolean(selection);
  const size = `${innerWidth} ${$("left").clientHeight}`;
  const inputs = [scene, frame.step, `${frame.limits_pu}`, selection, size, series, history, span_s];
  const changed = inputs.findIndex((input, index) => input !== painted[index]);
  painted = inputs;
  if (changed < 0) return;
  if (changed <= inputs.indexOf(size)) {
    drawMap();
    if (!selection) drawProfile();
  }
  if (selection) drawInspector();
  drawTrends();
}

/** Keeps `state[name]` up to date with a series, apart from the moments so as not to delay them. */
function follower(name, subject) {
  let [asked, askedAt, busy] = [null, -Infinity, false];
  const identity = () => JSON.stringify([state.scene?.run, state.live, subject()]);
  return async function follow() {
    if (busy || !state.frame || !subject()) return;
    const [start_s, end_s] = timeRange();
    const bins = Math.round(Math.max($("trends").clientWidth, 300) * 1.2);
    const [about, query] = [identity(), { feeder: state.tile.name, ...subject(), start_s, end_s, bins }];
    const key = JSON.stringify([about, query, state.tile.last_step]);
    if (state[name] && (key === asked || (state.live && performance.now() - askedAt < SERIES_MS))) return;
    busy = true;
    const series = await getSeries(query).catch(() => null); // `refresh` reports a lost server
    [asked, askedAt, busy] = [series && key, performance.now(), false];
    if (series && about === identity()) {
      const awaited = !state.live || !state[name];
      state[name] = series;
      if (awaited) draw(); // otherwise the next moment draws it
    }
  };
}
const followers = [follower("series", () => ({})), follower("history", () => state.selection)];

async function refresh() {
  const now = await getNow(state.wanted, state.step);
  const tile = now.feeders.find(({ name }) => name === now.chosen) ?? null;
  const changes = { live: now.live, operator: now.operator, feeders: now.feeders, tile, frame: now.frame };
  if (tile?.run !== state.scene?.run || tile?.name !== state.tile?.name || now.live !== state.live) {
    const scene = tile && indexed(await getScene(tile.name));
    if (scene?.run !== tile?.run) return; // another run began meanwhile
    Object.assign(changes, { scene, selection: null, series: null, history: null });
  }
  const newRun = "scene" in changes && state.tile?.name === tile?.name;
  const first = newRun || !state.frame || state.live !== now.live;
  Object.assign(state, changes, { lostAt: null, locked: false });
  if (first && state.frame) state.span_s = firstSpan();
  if (state.live && state.frame) state.step = state.frame.step; // where its record will open
  answeredAt = performance.now();
}

async function keepUp() {
  for (;;) {
    const began = performance.now();
    const nudged = new Promise((resolve) => (nudge = resolve));
    try {
      await refresh();
    } catch (error) {
      const locked = error.status === 401;
      if (locked && !state.locked) askForToken();
      Object.assign(state, { locked, lostAt: locked ? null : answeredAt }, locked && { frame: null });
    }
    try {
      draw();
    } catch (error) {
      reportError(error); // one bad frame must not freeze the page
    }
    followers.forEach((follow) => follow());
    const period = state.live && state.lostAt === null && !document.hidden ? LIVE_MS : IDLE_MS;
    const rested = new Promise((resolve) => setTimeout(resolve, Math.max(began + period - performance.now(), 30)));
    await Promise.race([nudged, rested]);
  }
}

function restyle() {
  readTheme();
  painted = [];
  draw();
}

onChoice((changes) => {
  nudge();
  if ("selection" in changes) draw();
});
addEventListener("resize", restyle);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", restyle);
readTheme();
keepUp();
