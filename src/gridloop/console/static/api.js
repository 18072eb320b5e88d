// The server's interface, and the token that goes with each request.

const PATIENCE_MS = 4000;
let token = sessionStorage.getItem("token");

export class Refusal extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

export function useToken(text) {
  token = text.replace(/^.*#token=/, "").replace(/[^\x21-\x7e]/g, "");
  sessionStorage.setItem("token", token);
}

// The token arrives after the #, which browsers never send, and is then taken off the address bar.
function takeTokenFromAddress() {
  if (location.hash.startsWith("#token=")) {
    useToken(location.hash);
    history.replaceState(null, "", location.pathname + location.search);
  }
}
takeTokenFromAddress();
addEventListener("hashchange", takeTokenFromAddress);

async function request(path, options) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { headers, ...options });
  const content = await response.json();
  if (!response.ok) throw new Refusal(response.status, content.text);
  return content;
}

function get(path, query, patience = 120_000) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return request(`${path}?${new URLSearchParams(given)}`, { signal: AbortSignal.timeout(patience) });
}

function floats(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

export async function getNow(feeder, step) {
  const now = await get("now", { feeder, step }, PATIENCE_MS);
  for (const [name, packed] of Object.entries(now.frame?.arrays ?? {})) now.frame[name] = floats(packed);
  return now;
}

export async function getScene(feeder) {
  const scene = await get("scene", { feeder });
  return { ...scene, xy: floats(scene.xy) };
}

/** Resolves to the times and, by name, each series' lowest, highest and mean of every bin. */
export async function getSeries(query) {
  const { names, time_s, ...packed } = await get("series", query);
  const [low, high, mean] = [packed.low, packed.high, packed.mean].map(floats);
  const part = (values, i) => values.subarray(i * time_s.length, (i + 1) * time_s.length);
  const columns = names.map((name, i) => [name, { low: part(low, i), high: part(high, i), mean: part(mean, i) }]);
  return { time_s, columns: new Map(columns) };
}

export function postCommand({ name, run }, command) {
  return request("command", { method: "POST", body: JSON.stringify({ feeder: name, run, command }) });
}
