// What the page knows and what the operator has chosen. Every panel draws itself from this.

export const state = {
  live: false,
  operator: false, // the page holds the token
  lostAt: null, // when the server last answered, while it does not
  locked: false, // the server wants the token even for viewing
  feeders: [],
  tile: null, // the entry of `feeders` that is shown in full
  scene: null,
  frame: null,
  series: null,
  history: null,

  wanted: null, // the name of the feeder to show
  step: 0, // in a record, the step to show
  span_s: Infinity, // of the time axes
  selection: null, // { kind, index }
};

const listeners = [];
export const onChoice = (listener) => listeners.push(listener);

export function choose(changes) {
  Object.assign(state, changes);
  listeners.forEach((listener) => listener(changes));
}

export const select = (selection) => choose({ selection, history: null });

export function seek(time_s) {
  const step = Math.round(time_s / state.scene.step_s);
  if (!state.live) choose({ step: Math.min(Math.max(step, 0), state.tile.last_step) });
}

/** The start and end of the time axes. A live one leaves room ahead for the plan. */
export function timeRange() {
  const { scene, frame, tile, live, span_s } = state;
  const planned_s = (live ? (scene.steps ?? Infinity) : Math.max(tile.last_step, 1)) * scene.step_s;
  if (span_s >= planned_s) {
    // A live axis doubles now and then, so that the run so far fills a good part of it.
    const first_s = planned_s < Infinity ? planned_s / 8 : 60 * scene.step_s;
    const grown_s = first_s * 2 ** Math.max(Math.ceil(Math.log2((1.15 * frame.time_s) / first_s)), 0);
    return [0, live ? Math.min(grown_s, planned_s) : planned_s];
  }
  const start = live ? frame.time_s - 0.8 * span_s : (Math.round((4 * frame.time_s) / span_s) - 2) * span_s / 4;
  const within = Math.min(Math.max(start, 0), planned_s - span_s);
  return [within, within + span_s];
}
