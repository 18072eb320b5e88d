// Numbers and times as the operator reads them. Times are the scenario's, not the browser's.

const formats = [];

export function number(value, digits) {
  if (!Number.isFinite(value)) return "–";
  digits ??= Math.abs(value) < 99.95 && Math.abs(value) >= 0.05 ? 1 : 0;
  formats[digits] ??= new Intl.NumberFormat("en-US", {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
  });
  const rounded = Math.abs(value) < 0.5 / 10 ** digits ? 0 : value;
  return formats[digits].format(rounded).replace("-", "−");
}

export const whole = (value) => number(value, 0);
export const pu = (value) => number(value, 3);
export const signed = (value) => (value > 0 ? "+" : "") + whole(value);
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Seconds from 1970 to the start of the run, by the scenario's wall clock. */
export const wallStart = (scene) => scene.start_s + scene.offset_s;

function iso(scene, time_s) {
  const date = new Date(Math.round((wallStart(scene) + time_s) * 1000));
  return Number.isNaN(+date) ? "" : date.toISOString();
}

export const day = (scene, time_s) => iso(scene, time_s).slice(0, 10);
export const minute = (scene, time_s) => iso(scene, time_s).slice(11, 16);
export const second = (scene, time_s) => iso(scene, time_s).slice(11, 19);

export function duration(seconds) {
  const units = [["d", 86400, 2], ["h", 3600, 1], ["min", 60, 1]];
  const [unit, size] = units.find(([, size, least]) => seconds >= least * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}
