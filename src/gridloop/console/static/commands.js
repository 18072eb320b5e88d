// Sends the operator's commands, and says whether the controller confirmed them.

import { Refusal, postCommand, useToken } from "./api.js";
import { $, offer, write } from "./dom.js";
import { choose, state } from "./state.js";

const FOR_ALL_FEEDERS = ["pause", "resume", "speed", "safe_state"];
let sent = 0;

function report(text, wrong) {
  for (const output of [$("outcome"), $("control-outcome")]) {
    output.textContent = output.title = text;
    output.classList.toggle("bad", Boolean(wrong));
  }
}

function explain(error, feeder) {
  if (error.status === 401) askForToken();
  const text = error instanceof Refusal ? error.message : "The console did not answer.";
  const unsure = !(error instanceof Refusal) || error.status === 504;
  return `${unsure ? "Not confirmed" : "Refused"}${feeder.name ? ` (${feeder.name})` : ""}: ${text}`;
}

export async function send(command) {
  const running = state.feeders.filter(({ status }) => status === "running");
  const feeders = FOR_ALL_FEEDERS.includes(command.action) && running.length ? running : [state.tile];
  const serial = ++sent;
  report("Waiting for the controller…");
  const outcomes = await Promise.allSettled(feeders.map((feeder) => postCommand(feeder, command)));
  const failures = outcomes.flatMap(({ reason }, index) => (reason ? [explain(reason, feeders[index])] : []));
  if (failures.length) report(failures.join(" "), true);
  else if (serial === sent) report(`Confirmed at step ${outcomes[0].value.step}: ${outcomes[0].value.text}`);
  choose({});
}

export function askForToken() {
  if (!$("token-dialog").open) $("token-dialog").showModal();
}

function openControl() {
  const { scene, frame } = state;
  for (const kind of ["loads", "voltage"]) {
    const select = $("modes").elements[kind];
    offer(select, [...new Set([...scene.modes[kind], frame[kind]])].map((mode) => [mode, mode]));
    select.value = frame[kind];
  }
  [$("limits").elements.low.value, $("limits").elements.high.value] = frame.limits_pu;
  write($("control-outcome"), "", "");
  $("control-dialog").showModal();
}

const isSafe = () => state.frame.safe_state;

export function drawCommands() {
  const { live, operator, tile, lostAt, feeders } = state;
  const open = live && lostAt === null;
  for (const control of document.querySelectorAll(".command")) control.disabled = !open || tile.status !== "running";
  $("safe").disabled = !open || !feeders.some(({ status }) => status === "running");
  write($("safe"), isSafe() ? "End safe state" : "Safe state");
  $("safe").classList.toggle("on", isSafe());
  $("safe").title = isSafe() ? "Give the devices back to the controller" : "Send every device to its fallback";
  $("unlock").hidden = operator;
}

function onSubmit(id, act) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    act($(id).elements);
  };
}

onSubmit("modes", (fields) => {
  const changed = (kind) => (fields[kind].value === state.frame[kind] ? null : fields[kind].value);
  const [loads, voltage] = [changed("loads"), changed("voltage")];
  if (loads || voltage) send({ action: "mode", loads, voltage });
  else report("Those modes are already in use.");
});
onSubmit("limits", ({ low, high }) => send({ action: "limits", low_pu: low.valueAsNumber, high_pu: high.valueAsNumber }));
onSubmit("token-form", ({ token }) => {
  useToken(token.value);
  token.value = "";
  $("token-dialog").close();
  choose({ locked: false });
});
// The second click of a double click must not undo the first.
$("safe").onclick = (event) => event.detail < 2 && send({ action: "safe_state", on: !isSafe() });
$("control").onclick = openControl;
$("unlock").onclick = askForToken;
$("close-control").onclick = () => $("control-dialog").close();
$("close-token").onclick = () => $("token-dialog").close();
