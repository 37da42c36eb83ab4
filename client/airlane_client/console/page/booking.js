// Booking a flight, or moving one, from a time line of the free launch windows.

import { act, mayChange, pendingFor, tell } from "./changes.js";
import { button, byId, counted, el, reset, show } from "./dom.js";
import { isMovable, nameOf, sentence, tripOf } from "./flights.js";
import { bookButton, foot, listSites, problem, raisedSpeed } from "./forms.js";
import { ask, changed, known, nowUs, onChange, S, spanOf, timeOf } from "./link.js";
import { siteName, siteOf } from "./map.js";
import { openTab, tab } from "./tabs.js";
import { timeLine } from "./timeline.js";
import * as unanswered from "./unanswered.js";

const [from, to] = [byId("from"), byId("to")];
const NO_ROUTE = [];
const LEAD_US = 60 * S;
let moving = null;
let operator = null;
let found = null;
let launchUs = null;
let looking = null;
let onBooked;

export const whenBooked = (listener) => (onBooked = listener);
export const route = () => found?.lanes ?? NO_ROUTE;
export const markedSites = () => new Map(moving ? [] : [[from.value, "From"], [to.value, "To"]]);

const sites = () => ({ from: from.value, to: to.value });
const trip = () =>
  moving ? { id: moving.id, version: moving.version } : { ...sites(), speed_mps: Number(byId("speed").value) };
const question = () => ({ ...trip(), start: byId("start").value, span_s: Number(byId("span").value) });
const isFresh = () => found?.question === JSON.stringify(question());
const subject = () => moving?.id ?? "booking";
const unansweredHere = () => !moving && unanswered.like(sites());

function stopMoving() {
  if (moving) reset("start");
  moving = null;
}

export function pick(siteId) {
  if (siteOf(siteId).retiring) return tell(`${siteName(siteId)} is retiring, and takes no new bookings.`, true);
  if (from.value && !to.value && from.value !== siteId) to.value = siteId;
  else [from.value, to.value, operator] = [siteId, "", null];
  stopMoving();
  openTab("book");
}

function fill(values) {
  stopMoving();
  for (const [id, value] of Object.entries(values)) byId(id).value = value;
  found = null;
  openTab("book");
}

export const showAgain = ({ from, to, aircraft, purpose, speed_mps }) => fill({ from, to, aircraft, purpose, speed: speed_mps });

export function bookAgain({ from_site, to_site, aircraft, purpose, top_speed_mps, ...flight }) {
  operator = flight.operator;
  byId("auto-amend").checked = flight.auto_amend;
  reset("start");
  fill({ from: from_site, to: to_site, aircraft, purpose, speed: top_speed_mps ?? byId("speed").value });
}

export function move(flight) {
  [moving, found] = [flight, null];
  const startUs = flight.launch_us - (byId("span").value * S) / 2;
  if (startUs > nowUs() + LEAD_US) byId("start").value = timeOf(startUs);
  else reset("start");
  openTab("book");
  byId("start").focus();
}

// Only when asked: outside an open federation, a node may ask only so often. What was found stays
// on the page meanwhile, so that nothing goes from under the pointer or the focus.
function search() {
  const asked = question();
  const mine = (moving || (from.value && to.value) ? ask("windows", asked) : Promise.resolve(null)).then((answer) => {
    if (looking !== mine) return;
    const isSamePeriod = found?.start === asked.start;
    const isStillFree = answer?.windows?.some(([startUs, endUs]) => startUs <= launchUs && launchUs <= endUs);
    if (!(isSamePeriod && isStillFree)) launchUs = answer?.windows?.[0]?.[0] ?? null;
    found = answer && { ...answer, question: JSON.stringify(asked), start: asked.start, askedUs: nowUs() };
    looking = null;
    changed();
  });
  looking = mine;
  changed();
}

function outcomeOf(request, flight) {
  const name = nameOf(flight);
  if (flight.state !== "accepted") return `${name} was booked before, and is now ${flight.state}. Nothing more is booked.`;
  const laterUs = flight.launch_us - request.start;
  const later = laterUs >= S ? `, ${spanOf(laterUs)} later than you chose` : "";
  return `${name} is booked to launch at ${timeOf(flight.launch_us)}${later}. It still needs activating. ${raisedSpeed(request.speed_mps, flight)}`;
}

async function send(action, request, doing) {
  const flight = await act(action, request, { subject: subject(), doing, describe: (it) => outcomeOf(request, it) });
  // The user may have gone on to something else while it was under way.
  const isStillShown = request.id ? moving?.id === request.id : !moving && from.value === request.from && to.value === request.to;
  if (flight.error) return flight;
  if (isStillShown) {
    if (!moving) reset("from", "to", "aircraft", "purpose", "start");
    [found, operator] = [null, null];
  }
  onBooked(flight.id, isStillShown && tab === "book");
  return flight;
}

async function reserve(request) {
  if (await unanswered.sendOnce(request, () => send("reserve", request, "Booking"))) search();
}

async function book() {
  const wanted = JSON.stringify(question());
  if (!isFresh() && !looking) search();
  while (looking) await looking;
  if (found?.question !== wanted || !launchUs || !mayChange(subject()) || unansweredHere()) return;
  const request = { ...trip(), start: launchUs, end: found.end_us };
  if (moving) return send("reschedule", request, `Moving ${nameOf(moving)}`);
  const auto_amend = byId("auto-amend").checked;
  return reserve({ ...request, operator, auto_amend, aircraft: byId("aircraft").value, purpose: byId("purpose").value, key: crypto.randomUUID() });
}

function choosing() {
  if (!found) return looking && el("p", { class: "empty" }, "Looking…");
  const isPast = isFresh() && launchUs && launchUs < nowUs();
  const note = found.ignores_traffic
    ? "This federation is private, so the line shows blocks but no flights. You get the first safe time from the one that you choose."
    : `${counted(found.windows?.length ?? 0, "free window")}; hatched times are taken.`;
  function onChoose(timeUs) {
    launchUs = timeUs;
    changed();
  }
  const when = isFresh() && launchUs ? timeOf(launchUs) : "a free time";
  return [
    found.windows && [
      el("h3", {}, "Free launch times"),
      timeLine(found, { chosenUs: launchUs, ownUs: moving?.launch_us, onChoose }),
      el("p", { class: "hint" }, `${note} The flight takes ${spanOf(found.flying_us)}.`),
    ],
    foot(
      [
        problem(sentence(found.error?.message), { role: "alert", "data-key": "error" }),
        problem(isFresh() && raisedSpeed(trip().speed_mps, found)),
        problem(isPast && "That time has passed. Choose a later one, or look again."),
      ],
      bookButton(`${moving ? "Move to" : "Book for"} ${when}`, book, !isFresh() || (launchUs && !isPast), subject()),
      button("Look again", search),
    ),
  ];
}

function showForm() {
  byId("trip").hidden = Boolean(moving);
  show(byId("book-title"), moving ? `Reschedule ${nameOf(moving)}` : "Book a flight");
  const hint = moving
    ? `${tripOf(moving)}. It ${moving.hasChanged ? "has just changed, and is now" : "is"} booked for ${timeOf(moving.launch_us)}.`
    : `Pick two sites here or on the map.${operator ? ` It is for the operator ${operator}.` : ""}`;
  show(byId("book-hint"), hint);
  byId("windows").ariaBusy = String(Boolean(looking));
  const request = unansweredHere();
  const repeat = request && { label: `Book for ${timeOf(request.start)}`, onRepeat: reserve, onForgotten: search };
  show(byId("windows"), request ? unanswered.repeating(request, repeat) : choosing());
}

// The flight that is being moved can change elsewhere. True if it has, and can still be moved.
function followMoving() {
  const [before, flight] = [moving, known.flights.get(moving.id)];
  if (flight?.version === before.version || pendingFor(before.id).length) return false;
  if (flight && isMovable(flight)) {
    moving = { ...flight, hasChanged: true };
    return true;
  }
  openTab("flights");
  tell(`${nameOf(before)} is now ${flight?.state ?? "gone"}, so it cannot be moved.`, true);
  return false;
}

for (const id of ["from", "to", "speed", "start", "span"]) Object.assign(byId(id), { onchange: search, oninput: () => changed() });
onChange((names) => {
  if (names.has("map")) [from, to].forEach(listSites);
  if (tab !== "book") stopMoving();
  else if ((moving && followMoving()) || names.has("tab")) search();
  else showForm();
});
