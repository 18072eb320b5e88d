// The top of the page: what is shown, and whether it can be trusted now.

import { $, write } from "./dom.js";
import { day, duration, second } from "./format.js";
import { state } from "./state.js";

/** The status in a word or two, whether it is a fault, and a sentence for the banner. */
function condition({ lostAt, locked, live, tile, frame, feeders }) {
  if (locked) return ["Locked", true];
  if (lostAt !== null) {
    if (live && ["completed", "stopped"].includes(tile?.status)) {
      return ["Ended", false, "The run has ended, and its console has closed. To look back, open its record with gridloop console."];
    }
    const age = duration((performance.now() - lostAt) / 1000);
    return ["Disconnected", true, `No connection to the console for ${age}. What you see is old. Trying again…`];
  }
  if (!frame) return [live ? "Waiting" : "Empty", false];
  if (tile.stale) return ["Stale", true, `${tile.stale}. What you see is ${duration(tile.age_s)} old.`];
  if (tile.status === "failed") return ["Failed", true, `The run failed. ${frame.summary.error ?? ""}`];
  if (!live) {
    return ["Record", false, tile.status === "running" && "The run is still going. The rest appears when it ends."];
  }
  if (tile.status !== "running") return [tile.status === "completed" ? "Completed" : "Stopped", false];
  if (frame.safe_state) {
    const where = feeders.every((each) => each.safe_state) ? "every device" : "every device of this feeder";
    return ["Safe state", true, `Safe state: ${where} follows its own fallback, not the controller.`];
  }
  return [tile.paused ? "Paused" : "Live", false];
}

function whyEmpty({ locked, lostAt, live, tile }) {
  if (locked) return "This console needs its token. Open the address that it printed when it started.";
  if (lostAt !== null) return "The console does not answer.";
  if (!live) return "This record holds no steps.";
  return tile ? "The broker knows of a run, but nothing is heard from it. Waiting…" : "Waiting for a run to start on this broker…";
}

export function drawHeading() {
  const { scene, frame, tile, live, lostAt } = state;
  const [word, fault, sentence] = condition(state);
  const classes = { live, empty: !frame, lost: lostAt !== null, stale: lostAt !== null || Boolean(tile?.stale) };
  for (const [name, on] of Object.entries(classes)) document.body.classList.toggle(name, on);
  write($("status"), word, fault ? "tag fault" : "tag");
  write($("banner"), sentence || "");
  $("banner").hidden = !sentence || !frame;
  write($("nothing"), whyEmpty(state));
  write($("name"), scene?.name ?? "gridloop");
  write($("clock"), frame ? `${day(scene, frame.time_s)} ${second(scene, frame.time_s)}` : "");
  $("synthetic").hidden = !scene?.synthetic.length;
  $("synthetic").title = `Invented, not measured: ${scene?.synthetic.join(", ")}`;
  for (const mode of ["field", "shadow"]) $(mode).hidden = !scene?.[mode];
  const unseen = live ? (frame?.alarms.filter((alarm) => !alarm.acknowledged).length ?? 0) : 0;
  document.title = `${unseen ? `(${unseen}) ` : ""}${scene ? `${scene.name} · ` : ""}gridloop`;
  if (frame) {
    write($("loads-mode"), frame.loads);
    write($("voltage-mode"), frame.voltage);
  }
}
