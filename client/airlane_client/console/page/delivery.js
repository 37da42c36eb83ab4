// Booking a delivery: out to a point or a site, a stay there, and back. It is quoted first.

import { act, tell } from "./changes.js";
import { button, byId, el, factList, reset, show } from "./dom.js";
import { foldedName, nameOf, sentence, stayOf } from "./flights.js";
import { bookButton, foot, listSites, openSites, problem, raisedSpeed } from "./forms.js";
import { ask, changed, known, nowUs, onChange, S, spanOf, timeOf } from "./link.js";
import { linesOf, reveal, siteName } from "./map.js";
import { pointIn, pointText, siteIn, siteText } from "./places.js";
import { openTab, tab } from "./tabs.js";
import * as unanswered from "./unanswered.js";

const NAMES = ["from", "to", "stay", "stay-s", "hover-m", "aircraft", "speed", "when", "by", "purpose"];
const field = Object.fromEntries(NAMES.map((name) => [name, byId(`deliver-${name}`)]));
const NO_ROUTE = [];
const USUAL_SPEED_MPS = 15;
// A launch that is nearer than this leaves no time to activate the flight.
const LEAST_LEAD_US = 10 * S;
let operator = null;
let quote = null;
let asking = null;
let onBooked;

const isCity = () => Boolean(known.state.get("map")?.chart);
const hovers = () => isCity() && field.stay.value === "hover";

function registered() {
  const name = foldedName(field.aircraft.value);
  return name ? [...known.aircraft.values()].find((it) => foldedName(it.name) === name && (!operator || it.operator === operator)) : null;
}

const question = () => ({
  from: field.from.value,
  to: field.to.value.trim(),
  stay_s: Number(field["stay-s"].value),
  hover_m: hovers() ? Number(field["hover-m"].value) : null,
  aircraft: field.aircraft.value,
  operator,
  speed_mps: field.speed.value ? Number(field.speed.value) : registered()?.type_name ? null : USUAL_SPEED_MPS,
  is_deadline: field.when.value === "by",
  end: field.when.value === "by" ? field.by.value : null,
});
const isFresh = () => quote?.question === JSON.stringify(question());

export const whenBooked = (listener) => (onBooked = listener);
export const route = () => (isFresh() && quote.lanes) || NO_ROUTE;
export const markedSites = () => new Map([[field.from.value, "From"], [siteIn(field.to.value)?.id, "To"]]);
export const markedPoints = () =>
  [
    { words: isFresh() && quote.error?.nearest ? "Refused" : "To", place: pointIn(field.to.value) },
    isFresh() && quote.error?.nearest && { words: "Would do", place: pointIn(quote.error.nearest) },
  ].filter((it) => it?.place);

// Only when asked: outside an open federation, a node may ask only so often.
async function getQuote({ shouldReveal = true } = {}) {
  const asked = question();
  const mine = (asking = asked.from && asked.to && asked.end !== "" ? JSON.stringify(asked) : null);
  changed();
  if (!mine) return;
  const answer = await ask("quote", asked);
  if (asking !== mine) return;
  const isNewPlace = quote?.to !== asked.to;
  [quote, asking] = [{ ...answer, question: mine, to: asked.to }, null];
  if (shouldReveal && isNewPlace && tab === "deliver") reveal([...linesOf(route()).flat(), ...markedPoints().map((it) => it.place)]);
  changed();
}

function quoteIfChanged() {
  if (!isFresh() && asking !== JSON.stringify(question())) getQuote();
}

// The map keeps still under whoever is picking on it.
export function pick(latlng, site) {
  if (site?.retiring) return tell(`${siteName(site.id)} is retiring, and takes no new bookings.`, true);
  if (site && !field.from.value) field.from.value = site.id;
  else if (site || isCity()) field.to.value = site ? siteText(site) : pointText(latlng);
  else return tell("On this network a delivery stops only at a site.", true);
  getQuote({ shouldReveal: false });
}

export function fill({ from, to, stay_s, hover_m, aircraft, purpose, speed_mps, ...request }) {
  const values = { from, to: siteIn(to) ? siteText(siteIn(to)) : to, "stay-s": stay_s, aircraft, purpose, speed: speed_mps ?? "" };
  Object.assign(values, { when: "soon", stay: hover_m == null ? "land" : "hover", "hover-m": hover_m ?? field["hover-m"].value });
  for (const [name, value] of Object.entries(values)) field[name].value = value;
  operator = request.operator;
  byId("deliver-auto-amend").checked = Boolean(request.auto_amend);
  openTab("deliver");
}

// The form holds one stop, and the way back.
export const canRepeat = ({ stops, from_site, to_site }) => stops.length === 1 && from_site === to_site;

export const bookAgain = ({ from_site, stops: [stop], top_speed_mps, ...flight }) =>
  fill({ ...flight, ...stop, from: from_site, to: stop.place, speed_mps: top_speed_mps });

function outcomeOf(request, flight) {
  if (flight.state !== "accepted") return `${nameOf(flight)} was booked before, and is now ${flight.state}. Nothing more is booked.`;
  const doorUs = flight.stops[0].arrive_us;
  const offUs = doorUs - request.quoted_door_us;
  const off = Math.abs(offUs) >= S ? `, ${spanOf(offUs)} ${offUs > 0 ? "later" : "earlier"} than quoted` : "";
  return `${nameOf(flight)} is booked to launch at ${timeOf(flight.launch_us)} and be at the door at ${timeOf(doorUs)}${off}. It still needs activating.`;
}

async function send(request) {
  const flight = await act("reserve", request, { subject: "booking", doing: "Booking", describe: (it) => outcomeOf(request, it) });
  if (flight.error) return flight;
  // The user may have gone on to another delivery while it was under way.
  const isStillShown = question().to === request.to;
  if (isStillShown) {
    reset("deliver-to", "deliver-aircraft", "deliver-purpose");
    [quote, operator] = [null, null];
  }
  onBooked(flight.id, isStillShown && tab === "deliver");
  return flight;
}

async function reserve(request) {
  if (await unanswered.sendOnce(request, send)) getQuote();
}

const hasLapsed = () => quote.launch_us < nowUs() + LEAST_LEAD_US;

// The second click of a double click on the nearest point would fall here, with the quote unread.
function book({ detail }) {
  if (detail > 1 || !isFresh() || hasLapsed()) return changed();
  const asked = question();
  // If the quoted slot has gone, a deadline needs an earlier one.
  const start = asked.is_deadline ? Math.max(quote.start_us, Math.round(nowUs()) + LEAST_LEAD_US) : quote.launch_us;
  const quoted_door_us = quote.stops[0].arrive_us;
  const auto_amend = byId("deliver-auto-amend").checked;
  reserve({ ...asked, start, end: quote.end_us, quoted_door_us, auto_amend, purpose: field.purpose.value, key: crypto.randomUUID() });
}

function useNearest() {
  field.to.value = quote.error.nearest;
  byId("offer").querySelector("[data-key=quote]").focus(); // this button is about to go
  getQuote();
}

function quoted({ launch_us, land_us, stops: [stop], distance_m, range_used_m, battery_share }) {
  const km = (lengthM) => `${(lengthM / 1000).toFixed(1)} km`;
  return factList({
    Launch: timeOf(launch_us),
    "At the door": `${timeOf(stop.arrive_us)}; ${stayOf({ ...stop, stay_s: (stop.leave_us - stop.arrive_us) / S })}`,
    "Back at": `${timeOf(land_us)}, after ${km(distance_m)}`,
    Energy: `as ${km(range_used_m)} of level cruise`,
    Battery: battery_share != null && `${Math.round(100 * battery_share)}%, before the reserve`,
  });
}

function offer() {
  const { error, lanes, notice, ignores_traffic } = isFresh() ? quote : {};
  const nearest = error?.nearest && (pointIn(error.nearest) ? "Use the nearest point" : "Use the nearest site");
  return foot(
    el(
      "div",
      { id: "quote", role: "status" },
      lanes && quoted(quote),
      !lanes && !error && el("p", { class: "hint" }, asking ? "Asking for a quote…" : "No quote yet."),
      problem(sentence(error?.message ?? notice)),
      problem(lanes && raisedSpeed(question().speed_mps, quote)),
      problem(ignores_traffic && "This federation is private, so the quote ignores other flights. You may get another time."),
      problem(lanes && hasLapsed() && "That launch is now too near. Quote again."),
    ),
    nearest ? button(nearest, useNearest, { class: "primary" }) : bookButton("Book the delivery", book, lanes && !hasLapsed()),
    button(quote ? "Quote again" : "Quote", () => getQuote(), { "data-key": "quote" }),
  );
}

function showForm() {
  const places = isCity() ? "Click the map, or paste a latitude and a longitude." : "Pick two sites here or on the map.";
  show(byId("deliver-hint"), `${places}${operator ? ` It is for the operator ${operator}.` : ""}`);
  field.stay.parentNode.hidden = !isCity();
  field["hover-m"].parentNode.hidden = !hovers();
  field.by.parentNode.hidden = field.when.value !== "by";
  field.to.placeholder = isCity() ? "Site, or lat,lon" : "Site";
  field.speed.placeholder = registered()?.type_name ? "its own" : USUAL_SPEED_MPS;
  const request = unanswered.like(question());
  const repeat = { label: "Book the delivery", onRepeat: reserve, onForgotten: getQuote };
  show(byId("offer"), request ? unanswered.repeating(request, repeat) : offer());
}

const suggest = (id, values) => byId(id).replaceChildren(...[...new Set(values)].map((value) => el("option", { value })));

for (const name of NAMES.filter((it) => it !== "purpose")) Object.assign(field[name], { onchange: quoteIfChanged, oninput: () => changed() });
field.to.oninput = ({ inputType }) => (inputType === "insertFromPaste" ? quoteIfChanged() : changed());
field.aircraft.onchange = () => {
  operator = null;
  field.from.value ||= registered()?.last_site ?? "";
  quoteIfChanged();
};
onChange((names) => {
  if (names.has("map")) {
    listSites(field.from);
    suggest("site-names", openSites().map(siteText));
  }
  if (names.has("aircraft")) suggest("aircraft-names", [...known.aircraft.values()].map((it) => it.name));
  if (tab !== "deliver") return;
  if (names.has("tab") && !unanswered.like(question())) getQuote();
  showForm();
});
