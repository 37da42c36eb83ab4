// The past, from the node's history: each flight's plan as it then stood, and its track.

import { button, byId, counted, el, show } from "./dom.js";
import { between, sentence } from "./flights.js";
import { problem } from "./forms.js";
import { ask, changed, nowUs, onChange, S, timeOf } from "./link.js";
import { draw, map, picked, reveal, showPast, stroke } from "./map.js";
import { tab } from "./tabs.js";

const TRAIL_US = 60 * S;
// After so long with no position, an aircraft is drawn hollow, and then not at all.
const [STALE_US, GONE_US] = [3 * S, 30 * S];
const [MOST_LABELS, MOST_PATHS, MOST_ROWS] = [12, 60, 40];
const STEP_MS = 200;

// The period, and the time within it that is shown. Stretches are kept by their number.
let [period, atUs, isPlaying, chosenId, failure] = [null, 0, false, null, ""];
let stretches = new Map();
let pathsDrawn = "";

const numberAt = (timeUs) => Math.floor((timeUs - period.startUs) / period.stretchUs);
const flightsNow = () => (period && stretches.get(numberAt(atUs))) || [];
const isLoading = () => period && !stretches.get(numberAt(atUs));

async function load() {
  const spanUs = Number(byId("replay-span").value) * S;
  const answer = await ask("replay", { start: byId("replay-start").value });
  failure = answer.error?.message ?? (answer.start_us > nowUs() ? "that time has not come yet" : "");
  if (!failure) {
    const { start_us, end_us, flights } = answer;
    period = { startUs: start_us, endUs: Math.min(start_us + spanUs, nowUs()), stretchUs: end_us - start_us };
    [atUs, isPlaying, chosenId, stretches] = [start_us, true, null, new Map([[0, flights]])];
  }
  changed();
}

// One at a time, so that dragging the slider does not queue work at the node.
async function fetchAround() {
  const [own, number] = [stretches, numberAt(atUs)];
  const wanted = [number, number + 1].filter((it) => it <= numberAt(period.endUs));
  const next = wanted.find((it) => !own.has(it));
  if (next === undefined || failure || [...own.values()].includes(null)) return;
  for (const it of own.keys()) if (Math.abs(it - number) > 1) own.delete(it);
  own.set(next, null);
  const { flights, error } = await ask("replay", { start: period.startUs + next * period.stretchUs });
  if (flights) own.set(next, flights);
  else own.delete(next);
  if (error && own === stretches) [failure, isPlaying] = [error.message, false];
  changed();
}

// The last corner at or before the time, and the place between that and the next.
function along({ times_us, places }, timeUs) {
  const at = times_us.findLastIndex((it) => it <= timeUs);
  if (at < 0 || at === places.length - 1) return { at, place: places[at] };
  return { at, place: between(places[at], places[at + 1], (timeUs - times_us[at]) / (times_us[at + 1] - times_us[at])) };
}

const planOf = ({ plans }) => plans.findLast((it) => it.since_us <= atUs) ?? plans[0];
const nameOf = (flight) => flight.aircraft || flight.id.slice(0, 8);

function aloft() {
  return flightsNow().flatMap((flight) => {
    const [plan, { track }] = [planOf(flight), flight];
    const isDue = plan && plan.times_us[0] <= atUs && atUs <= plan.times_us.at(-1);
    const { at, place } = along(track, atUs);
    const ageUs = at < 0 ? Infinity : atUs - track.times_us[at];
    const isGap = !(track.times_us[at + 1] - track.times_us[at] <= STALE_US);
    const reported = ageUs < GONE_US ? (isGap ? track.places[at] : place) : undefined;
    if (!isDue && !reported) return [];
    const [booked, ahead] = isDue ? [atUs, atUs + S].map((it) => along(plan, it).place) : [];
    const isOffPlan = Boolean(reported) && !track.conforming[at];
    const note = reported ? `${track.deviations_m[at].toFixed(1)} m from its plan` : "no position";
    return { flight, plan, booked, ahead, reported, place: reported ?? booked, isOffPlan, isStale: ageUs > STALE_US, isChosen: flight.id === chosenId, note };
  });
}

export function scene() {
  const aircraft = aloft();
  for (const it of aircraft) {
    if (it.isOffPlan) it.words = `${nameOf(it.flight).slice(0, 28)} · ${it.note}`;
    else if (it.isChosen || aircraft.length <= MOST_LABELS) it.words = nameOf(it.flight);
  }
  return { aircraft, isPast: true };
}

export function pick(point) {
  chosenId = picked(aloft(), point)?.flight.id ?? null;
  changed();
}

function drawPaths(aircraft) {
  const shown = aircraft.filter((it) => aircraft.length <= MOST_PATHS || it.isChosen || it.isOffPlan);
  const signature = `${Math.floor(atUs / S)} ${chosenId} ${shown.map((it) => it.flight.id)}`;
  if (signature === pathsDrawn) return;
  pathsDrawn = signature;
  const trailOf = ({ flight: { track } }) => track.places.filter((_, at) => track.times_us[at] <= atUs && track.times_us[at] > atUs - TRAIL_US);
  const plansOf = (some) => some.filter((it) => it.plan).map((it) => it.plan.places);
  draw("replay", shown.length ? [
    stroke(plansOf(shown), "blue", 1.5, { dashArray: "5 5" }),
    stroke(plansOf(shown.filter((it) => it.isChosen)), "blue", 4, { opacity: 0.6 }),
    stroke(shown.map(trailOf), "ink", 2.5),
  ] : []);
}

function seek({ target }) {
  [atUs, failure] = [period.startUs + target.value * S, ""];
  changed();
}

function toggle() {
  if (!isPlaying && atUs >= period.endUs) atUs = period.startUs;
  [isPlaying, failure] = [!isPlaying, ""];
  changed();
}

function choose({ flight, plan, place }) {
  chosenId = flight.id;
  reveal([...(plan?.places ?? []), place]);
  changed();
}

function card(flight) {
  const row = (it) => [el("dt", {}, timeOf(it.time_us)), el("dd", {}, el("strong", {}, it.what), ` (${it.actor}) ${it.why && sentence(it.why)}`)];
  return el("div", { class: "card chosen", "data-key": flight.id }, el("h3", {}, nameOf(flight)), el("p", { class: "hint" }, flight.id), el("dl", {}, flight.events.map(row)));
}

function showPanel(aircraft) {
  const row = (it) =>
    el(
      "li",
      { "data-key": it.flight.id },
      el(
        "button",
        { onclick: () => choose(it), "aria-current": String(it.isChosen) },
        el("span", { class: "line" }, el("strong", {}, nameOf(it.flight)), el("span", { class: it.isOffPlan ? "badge nonconforming" : "hint" }, it.note)),
        el("span", { class: "hint" }, `${it.flight.from_site} → ${it.flight.to_site}`),
      ),
    );
  const chosen = flightsNow().find((it) => it.id === chosenId);
  const rows = aircraft.toSorted((first, second) => second.isOffPlan - first.isOffPlan).slice(0, MOST_ROWS);
  const seconds = (timeUs) => Math.round((timeUs - period.startUs) / S);
  show(
    byId("replayed"),
    problem(failure && sentence(failure)),
    period && [
      el(
        "div",
        { class: "controls", "data-key": "controls" },
        el("div", { class: "line" }, el("h2", {}, `${timeOf(atUs)} UTC`), button(isPlaying ? "Pause" : "Play", toggle, { "data-key": "play" })),
        el("input", { type: "range", max: seconds(period.endUs), value: seconds(atUs), oninput: seek, "aria-label": "Time", "aria-valuetext": timeOf(atUs) }),
      ),
      el("p", { class: "hint", "data-key": "count" }, isLoading() ? "Loading…" : `${counted(aircraft.length, "flight")} in the air. Plans are dashed, and the last minute of each track is solid.`),
      chosen && card(chosen),
      el("ul", { class: "rows" }, rows.map(row)),
    ],
  );
}

let steppedMs = 0;

setInterval(() => {
  const [sinceMs, nowMs] = [steppedMs, (steppedMs = performance.now())];
  if (tab !== "replay" || !isPlaying || isLoading()) return;
  atUs = Math.min(atUs + Math.min(nowMs - sinceMs, 1000) * 1000 * byId("replay-speed").value, period.endUs);
  isPlaying = atUs < period.endUs;
  changed();
}, STEP_MS);

byId("replay-load").onclick = load;
byId("replay-start").onkeydown = ({ key }) => key === "Enter" && load();
onChange(() => {
  if (!map) return;
  showPast(tab === "replay");
  const aircraft = tab === "replay" ? aloft() : [];
  drawPaths(aircraft);
  if (tab !== "replay") return;
  if (period) fetchAround();
  showPanel(aircraft);
});
