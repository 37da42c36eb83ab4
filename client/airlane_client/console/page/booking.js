// Booking a flight, or moving one, from a time line of the free launch windows.

import { button, byId, counted, el, show } from "./dom.js";
import { nameOf, sentence } from "./flights.js";
import { act, ask, changed, known, loss, nowUs, onChange, S, spanOf, timeOf } from "./link.js";
import { openTab, tab } from "./tabs.js";

const [from, to] = [byId("from"), byId("to")];
const NO_ROUTE = [];
let moving = null;
let found = null;
let launchUs = null;
let searches = 0;
let isBusy = false;
// Kept until the request changes, so that asking again after a lost answer books nothing twice.
let attempt = { request: "", key: "" };
let onBooked;

export const whenBooked = (listener) => (onBooked = listener);
export const route = () => found?.lanes ?? NO_ROUTE;
export const markedSites = () => new Map(moving ? [] : [[from.value, "From"], [to.value, "To"]]);

export function pick(siteId) {
  if (from.value && !to.value && from.value !== siteId) to.value = siteId;
  else [from.value, to.value] = [siteId, ""];
  moving = null;
  openTab("book");
}

export function move(flight) {
  moving = flight;
  openTab("book");
  byId("start").focus();
}

const trip = () =>
  moving
    ? { id: moving.id, version: moving.version }
    : { from: from.value, to: to.value, speed_mps: Number(byId("speed").value) };

// Only when asked: outside an open federation, a node may ask only so often.
async function search() {
  const number = ++searches;
  found = null;
  if (moving || (from.value && to.value)) {
    found = { isPending: true };
    showWindows();
    const answer = await ask("windows", { ...trip(), start: byId("start").value, span_s: Number(byId("span").value) });
    if (number !== searches) return;
    [found, launchUs] = [answer, answer.windows?.[0]?.[0] ?? null];
  }
  changed();
}

// The free time nearest to the one wanted, on the side that the slider is moving to.
function slideTo(wantedUs) {
  const free = found.windows.map(([startUs, endUs]) => Math.min(Math.max(wantedUs, startUs), endUs));
  const onward = wantedUs > launchUs ? free.find((it) => it >= wantedUs) : free.findLast((it) => it <= wantedUs);
  launchUs = onward ?? (wantedUs > launchUs ? free.at(-1) : free[0]);
  changed();
}

async function book() {
  const body = { ...trip(), start: launchUs, end: found.end_us, aircraft: byId("aircraft").value, purpose: byId("purpose").value };
  if (attempt.request !== JSON.stringify(body)) attempt = { request: JSON.stringify(body), key: crypto.randomUUID() };
  const describe = (it) => {
    const later = it.launch_us - body.start >= S ? `, ${spanOf(it.launch_us - body.start)} later than you chose` : "";
    return `${nameOf(it)} is booked to launch at ${timeOf(it.launch_us)}${later}. It still needs activating.`;
  };
  isBusy = true;
  changed();
  const flight = await act(moving ? "reschedule" : "reserve", { ...body, key: attempt.key }, describe);
  isBusy = false;
  if (!flight) return changed();
  attempt = { request: "", key: "" };
  if (!moving) from.value = to.value = "";
  onBooked(flight.id);
}

function timeLine() {
  const { start_us, end_us, windows } = found;
  const percent = (lengthUs) => `${(100 * lengthUs) / (end_us - start_us)}%`;
  const bar = ([startUs, endUs]) =>
    el("span", { class: "free", style: { left: percent(startUs - start_us), width: percent(endUs - startUs) } });
  return [
    el(
      "div",
      { class: "time-line" },
      windows.map(bar),
      launchUs && el("span", { class: "needle", style: { left: percent(launchUs - start_us) } }),
      launchUs &&
        el("input", {
          type: "range",
          min: 0,
          max: (end_us - start_us) / S,
          "aria-label": "Launch time",
          "aria-valuetext": timeOf(launchUs),
          oninput: ({ target }) => slideTo(start_us + target.value * S),
        }),
    ),
    el("div", { class: "line hint" }, [start_us, (start_us + end_us) / 2, end_us].map((it) => el("span", {}, timeOf(it)))),
  ];
}

function showWindows() {
  byId("trip").hidden = Boolean(moving);
  show(byId("book-title"), moving ? `Reschedule ${nameOf(moving)}` : "Book a flight");
  const again = button("Look again", search);
  if (!found?.windows) {
    const failure = found?.error && [el("p", { class: "problem", role: "alert" }, sentence(found.error.message)), again];
    return show(byId("windows"), failure, found?.isPending && el("p", { class: "empty" }, "Looking…"));
  }
  const isPast = launchUs && launchUs < nowUs();
  const note = found.ignores_traffic
    ? "This federation is private, so the line shows blocks but no flights. You get the first safe time from the one that you choose."
    : `${counted(found.windows.length, "free window")}; hatched times are taken.`;
  show(
    byId("windows"),
    el("h3", {}, "Free launch times"),
    timeLine(),
    el("p", { class: "hint" }, `${note} The flight takes ${spanOf(found.flying_us)}.`),
    isPast && el("p", { class: "problem" }, "That time has passed. Choose a later one, or look again."),
    el(
      "div",
      { class: "actions" },
      launchUs &&
        button(`${moving ? "Move to" : "Book for"} ${timeOf(launchUs)}`, book, {
          "data-key": "book",
          class: "primary",
          disabled: isBusy || isPast || Boolean(loss()),
        }),
      again,
    ),
  );
  const slider = byId("windows").querySelector("input");
  if (slider) slider.value = Math.round((launchUs - found.start_us) / S);
}

function listSites() {
  const order = new Intl.Collator("en", { numeric: true });
  const sites = known.state.get("map").sites.filter((it) => !it.retiring);
  sites.sort((first, second) => !first.name - !second.name || order.compare(first.name || first.id, second.name || second.id));
  for (const select of [from, to]) {
    const { value } = select;
    select.replaceChildren(new Option("Choose a site", ""), ...sites.map((it) => new Option(it.name || it.id, it.id)));
    select.value = value;
  }
}

for (const id of ["from", "to", "speed", "start", "span"]) byId(id).onchange = search;
onChange((names) => {
  if (names.has("map")) listSites();
  if (tab !== "book") moving = null;
  else if (names.has("tab")) search();
  else showWindows();
});
