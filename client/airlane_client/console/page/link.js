// What the console has told this page, and the calls that the page makes.

export const S = 1e6;
const SILENCE_MS = 3500;
const RETRY_MS = 1000;
const LONGEST_PRESS_MS = 2000;

export const known = Object.fromEntries(
  ["state", "flights", "ended", "aircraft", "positions", "blocks", "proposals"].map((kind) => [kind, new Map()]),
);
const listeners = [];
let offsetUs = 0;
let heardUs = null;
let isAttached = null;
let untold = new Set();
let heldUntilMs = 0;
let isTelling = false;
let isDue = false;

export const nowUs = () => Date.now() * 1000 + offsetUs;
export const currentBlocks = () => [...known.blocks.values()].filter((it) => it.period.end_us > nowUs());
export const onChange = (listener) => listeners.push(listener);
export const isReadOnly = () => Boolean(known.state.get("rights")?.is_read_only);

// Listeners get the kinds that changed, and the keys of "state". What one of them changes is told
// in a further round.
export function changed(...names) {
  names.forEach((name) => untold.add(name));
  isDue = true;
  if (isTelling || performance.now() < heldUntilMs) return;
  isTelling = true;
  try {
    while (isDue) {
      const told = untold;
      [untold, isDue] = [new Set(), false];
      listeners.forEach((listener) => listener(told));
    }
  } finally {
    isTelling = false;
  }
}

// A click is lost if its button moves or goes between press and release, so the page holds still.
addEventListener("mousedown", ({ target, button }) => {
  if (button === 0 && target.closest?.("button")) heldUntilMs = performance.now() + LONGEST_PRESS_MS;
});
addEventListener("mouseup", () => {
  heldUntilMs = 0;
  if (isDue) setTimeout(changed); // after the click, which is meant for what was shown
});

export function timeOf(timeUs) {
  const [text, today] = [timeUs, nowUs()].map((it) => new Date(it / 1000).toISOString());
  return text.slice(text.slice(0, 10) === today.slice(0, 10) ? 11 : 0, 19).replace("T", " ");
}

export function spanOf(lengthUs) {
  const seconds = Math.round(Math.abs(lengthUs) / S);
  if (seconds < 100) return `${seconds} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// Null while what is shown is live. Otherwise: what is lost, why, and when it was last heard.
export function loss() {
  if (isAttached === false) {
    const why = "the airlane console command does not answer; if it was restarted, open its new address";
    return { what: "console", why, heardUs: known.state.get("link")?.heard_us ?? heardUs };
  }
  const link = known.state.get("link");
  const what = document.body.dataset.role === "operator" ? "node" : "authority";
  return link?.lost ? { what, why: link.lost, heardUs: link.heard_us } : null;
}

export function attach() {
  const socket = new WebSocket(new URL("changes", document.baseURI).href.replace("http", "ws"));
  let isFirst = true;
  let silence = setTimeout(detach, SILENCE_MS);

  function detach() {
    clearTimeout(silence);
    socket.onmessage = socket.onclose = null;
    socket.close();
    isAttached = false;
    changed("link");
    setTimeout(attach, RETRY_MS);
  }

  socket.onclose = detach;
  socket.onmessage = ({ data }) => {
    const { now_us, changes } = JSON.parse(data);
    // The browser may be on another machine, behind a tunnel.
    if (Math.abs(now_us - nowUs()) > S / 2) offsetUs = now_us - Date.now() * 1000;
    [heardUs, isAttached] = [now_us, true];
    if (isFirst) Object.values(known).forEach((values) => values.clear());
    for (const [kind, values] of Object.entries(changes)) {
      for (const [key, value] of Object.entries(values)) {
        if (value === null) known[kind].delete(key);
        else known[kind].set(key, value);
      }
    }
    changed(...Object.keys(isFirst ? known : changes), ...Object.keys(changes.state ?? {}));
    isFirst = false;
    clearTimeout(silence);
    silence = setTimeout(detach, SILENCE_MS);
  };
}

// Resolves to the answer, or to {error: {status, message}}.
export async function ask(action, body) {
  try {
    const response = await fetch(action, { method: "POST", body: JSON.stringify(body) });
    if (response.ok) return await response.json();
    return { error: { status: "INTERNAL", message: await response.text() } };
  } catch {
    return { error: { status: "UNAVAILABLE", message: "the console did not answer" } };
  }
}
