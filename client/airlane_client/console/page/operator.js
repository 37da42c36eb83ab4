// An operator's flights: the list, the chosen one and its actions, warnings, and the aircraft.

import { acceptButton, amendingActions } from "./amending.js";
import * as board from "./board.js";
import * as booking from "./booking.js";
import { act, mayChange, pendingBadge, pendingFor } from "./changes.js";
import * as delivery from "./delivery.js";
import { button, byId, confirmed, el, factList, reset, show } from "./dom.js";
import * as flights from "./flights.js";
import { ask, changed, isReadOnly, known, loss, nowUs, onChange, S, spanOf, timeOf } from "./link.js";
import { chained, draw, follow, followed, linesOf, map, onPick, picked, reveal, siteOf, stroke } from "./map.js";
import { pointIn } from "./places.js";
import { holdBack, remediesFor } from "./remedies.js";
import * as replay from "./replay.js";
import { openTab, tab } from "./tabs.js";
import * as unanswered from "./unanswered.js";

const MOST_ROWS = 60;
const MOST_LABELS = 12;
const ON_PAD_US = 30 * S;
// For so long after it turns, an amended flight has its label and its path on the map.
const GIVING_WAY_US = 90 * S;
const GLIDE_MS = 250;
// A click beside a site is a point of its own, so only the symbol itself picks the site.
const ON_SITE_PX = 7;
const FORMS = { book: booking, deliver: delivery };
const SIGNS = { queued: "◌", accepted: "○", activated: "▲", nonconforming: "◆", contingent: "◆", ended: "✓", cancelled: "✕" };
const QUESTIONS = {
  divert: ["Divert", "It gets a new route to the earliest safe landing, which you must send to the aircraft. If there is none, it becomes contingent."],
  end: ["End", "Only if the aircraft is on the ground: the rest of its route goes to other flights."],
  cancel: ["Cancel", "Its slot goes to other flights."],
};
const DOING = { activate: "Activating", divert: "Diverting", end: "Ending", cancel: "Cancelling" };
const OUTCOMES = {
  activate: (it) =>
    it.state === "activated" ? `is activated, for its launch at ${timeOf(it.launch_us)}` : `is ${it.state}`,
  divert: (it) => `is diverted: ${flights.tripOf(it)}, landing at ${timeOf(it.land_us)}`,
  end: () => "is ended",
  cancel: () => "is cancelled",
};

let chosenId = null;
let chosenRoute = { key: "", lanes: [] };
let routeDrawn = null;
let glides = new Map();

const all = () => [...known.flights.values()];
// Whether its reservation puts it on the map: on its pad, or in the air.
const isExpected = (flight) => flight.route && flight.launch_us - ON_PAD_US < nowUs() && !flights.hasMissedLaunch(flight);

async function choose(id, shouldReveal = true) {
  chosenId = id;
  if (followed !== id) follow(null);
  const flight = known.flights.get(id);
  if (id && !(flight && matching()(flight))) reset("search"); // an old search must not hide it
  const isFromElsewhere = tab !== "flights";
  openTab("flights");
  byId("flights").scrollTop = 0;
  if (isFromElsewhere) byId("chosen").focus(); // whatever had the focus is now hidden
  await fetchRoute();
  const place = known.positions.get(id)?.place;
  if (shouldReveal && chosenId === id) reveal([...linesOf(chosenRoute.lanes).flat(), ...(place ? [place] : [])]);
}

async function fetchRoute() {
  const flight = known.flights.get(chosenId);
  const key = flight ? `${flight.id} ${flight.version} ${flight.land_us}` : "";
  if (key === chosenRoute.key) return;
  chosenRoute = { key, lanes: flight?.route?.lanes ?? [] };
  if (!flight || flight.route) return;
  const answer = await ask("route", { id: flight.id });
  if (chosenRoute.key === key) chosenRoute = { key, lanes: answer.lanes ?? [] };
  changed();
}

async function change(action, flight) {
  const name = flights.nameOf(flight);
  if (QUESTIONS[action]) {
    const [verb, text] = QUESTIONS[action];
    if (!(await confirmed({ title: `${verb} ${name}?`, text, yes: `${verb} the flight` }))) return;
  }
  const describe = (it) => `${name} ${OUTCOMES[action](it)}.`;
  await act(action, { id: flight.id, version: flight.version }, { subject: flight.id, doing: `${DOING[action]} ${name}`, describe });
}

function bookAgain(flight) {
  const form = flight.stops.length ? delivery.canRepeat(flight) && delivery : booking;
  return form && button("Book again", () => form.bookAgain(flight), { disabled: !mayChange() });
}

function placeOf(flight) {
  if (!flight || flights.isOver(flight)) return null;
  return known.positions.get(flight.id)?.place ?? (isExpected(flight) && flights.bookedAt(flight, flights.shownUs()).booked);
}

function toggleFollowing(flight) {
  follow(followed === flight.id ? null : flight.id, () => placeOf(known.flights.get(flight.id)));
  changed();
}

function actionsFor(flight) {
  const { state } = flight;
  const [isAhead, isMissed, disabled] = [flights.isMovable(flight), flights.hasMissedLaunch(flight), !mayChange(flight.id)];
  // Worth trying even on a slow node, or while another change waits.
  const mayDivert = !isReadOnly() && !pendingFor(flight.id).some((it) => it.action === "divert");
  const mayRecover = state === "nonconforming" && known.positions.get(flight.id)?.conforming !== false;
  const offer = (label, isOffered, properties) =>
    isOffered && button(label, () => change(label.toLowerCase(), flight), { disabled, ...properties });
  return [
    acceptButton(flight),
    offer("Activate", isAhead || mayRecover, { class: isAhead && "primary" }),
    isAhead && button("Reschedule", () => booking.move(flight), { disabled }),
    remediesFor(flight),
    holdBack(flight),
    offer("Divert", flights.isCleared(flight), { disabled: !mayDivert }),
    amendingActions(flight),
    (isMissed || flights.isOver(flight)) && bookAgain(flight),
    offer("End", flights.isCleared(flight) || (state === "accepted" && !isAhead)),
    offer("Cancel", isAhead || state === "queued"),
    placeOf(flight) &&
      button(followed === flight.id ? "Stop following" : "Follow", () => toggleFollowing(flight), { "data-key": "follow" }),
  ];
}

function badge(flight) {
  const { state, is_blocked } = flight;
  if (!flight.deconflicted && !flights.isOver(flight)) return el("span", { class: "badge contingent" }, "! not deconflicted");
  if (pendingFor(flight.id).length && !flights.isOffPlan(flight)) return pendingBadge();
  if (flights.hasMissedLaunch(flight)) return el("span", { class: "badge missed" }, "! missed its launch");
  const isWarned = is_blocked && (state === "accepted" || state === "activated");
  const sign = el("span", { "aria-hidden": "true" }, `${isWarned ? "!" : (SIGNS[state] ?? "?")} `);
  return el("span", { class: `badge ${isWarned ? "blocked" : state}` }, sign, isWarned ? `${state}, blocked` : state);
}

function reportOf(flight) {
  const position = known.positions.get(flight.id);
  if (!position) return flights.isCleared(flight) && "No position";
  const datum = known.state.get("map")?.has_terrain ? "above sea level" : "up";
  const age = flights.isOld(position) ? `, ${spanOf(flights.shownUs() - position.time_us)} ago` : "";
  return `${position.deviation_m.toFixed(1)} m from its plan, ${position.height_m} m ${datum}${age}`;
}

function stopFact(stop, at, stops) {
  const words = [stop.arrive_us && timeOf(stop.arrive_us), stops.length > 1 && flights.stopName(stop), flights.stayOf(stop)];
  return [stops.length > 1 ? `Stop ${at + 1}` : "At the door", words.filter(Boolean).join("; ")];
}

function card(flight) {
  const facts = {
    Route: flights.tripOf(flight),
    [flight.land_us ? "Booked" : "Wanted"]: [flight.launch_us, flight.land_us].filter(Boolean).map(timeOf).join(" to "),
    ...Object.fromEntries(flight.stops.map(stopFact)),
    Reported: !flights.isOver(flight) && reportOf(flight),
    Amended: flight.amendment && `To ${flights.deedOf(flight.amendment)}, from ${timeOf(flight.amendment.leaves_us)}`,
    Contingency: !flights.isOver(flight) && `Amendments are ${flight.auto_amend ? "automatic" : "offered"}. With no link, it ${flight.lost_link === "land" ? "lands" : "flies on"}.`,
    Operator: flight.operator,
    Purpose: flight.purpose,
    Notice: flights.noticeOf(flight),
    Id: flight.id,
  };
  return el(
    "div",
    { class: "card chosen", "data-key": flight.id },
    el(
      "div",
      { class: "line" },
      el("h2", {}, flights.nameOf(flight)),
      badge(flight),
      button("✕", () => choose(null, false), { class: "plain", "aria-label": "Close these details" }),
    ),
    factList(facts),
    el("div", { class: "actions" }, actionsFor(flight)),
  );
}

function matching() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const textOf = (it) => [it.id, it.state, it.aircraft, it.operator, it.purpose, flights.tripOf(it)].join(" ").toLowerCase();
  return (flight) => words.every((word) => textOf(flight).includes(word));
}

function showList() {
  const ranks = [flights.isOffPlan, (it) => flights.troubleWith(it)?.isDanger, flights.isCleared, (it) => !flights.isOver(it), Boolean];
  const rank = (flight) => ranks.findIndex((holds) => holds(flight));
  const found = all()
    .filter(matching())
    .map((it) => [rank(it), flights.isOver(it) ? -it.launch_us : it.launch_us, it])
    .sort((first, second) => first[0] - second[0] || first[1] - second[1]);
  const row = ([, , flight]) =>
    el(
      "li",
      { "data-key": flight.id },
      el(
        "button",
        { onclick: () => choose(flight.id), "aria-current": String(flight.id === chosenId) },
        el("span", { class: "line" }, el("strong", {}, flights.nameOf(flight)), badge(flight)),
        el("span", { class: "line hint" }, el("span", {}, flights.tripOf(flight)), el("span", {}, flights.whenOf(flight))),
      ),
    );
  const rows = found.filter(([, , flight], index) => index < MOST_ROWS || flight.id === chosenId);
  const none = byId("search").value.trim() ? "No flight matches." : "No flights yet. Book one in the next tab.";
  show(
    byId("flight-list"),
    rows.map(row),
    !found.length && el("li", { class: "empty" }, none),
    found.length > rows.length && el("li", { class: "empty" }, `${found.length - rows.length} more; search to find one.`),
  );
}

export function warnings() {
  const status = known.state.get("status");
  const ofNode = (key, title, text) => ({ key, title, text, isDanger: true, isUrgent: true });
  return [
    ...all().flatMap((flight) => {
      const trouble = flights.troubleWith(flight);
      if (!trouble) return [];
      return { ...trouble, key: flight.id, title: `${flights.nameOf(flight)} ${trouble.what}`, action: acceptButton(flight), show: () => choose(flight.id) };
    }),
    ...unanswered.warnings((request) => (unanswered.isDelivery(request) ? delivery.fill(request) : booking.showAgain(request))),
    ...(status?.alarms ?? []).map((it) => ofNode(it.id, `Alarm ${it.id}.`, flights.sentence(it.message))),
    status?.authority_connected === false &&
      ofNode("authority", "Your node has lost the authority.", "It cannot book or clear a launch, and hears of no new block."),
    Math.abs(status?.clock_skew_s) > 1 &&
      ofNode("clock", "Your node's clock is wrong.", "It differs from the authority's by over a second."),
  ].filter(Boolean);
}

export function summary() {
  const open = all().filter((it) => !flights.isOver(it));
  const aloft = open.filter((it) => flights.isCleared(it) && it.launch_us <= flights.shownUs()).length;
  return el("span", {}, `${aloft} in the air · ${(open.length - aloft).toLocaleString("en")} waiting`);
}

export const counts = () => ({ board: all().filter((it) => ["late", "displaced"].includes(flights.standingOf(it))).length });

// An aircraft glides to each new position, and is never drawn beyond the last that it reported.
function glideOf(id, place, nowMs) {
  const glide = glides.get(id) ?? { from: place, to: place, sinceMs: 0 };
  const part = Math.min((nowMs - glide.sinceMs) / GLIDE_MS, 1);
  const at = flights.between(glide.from, glide.to, part);
  return glide.to === place ? { ...glide, at } : { from: at, to: place, sinceMs: nowMs, at };
}

let nearby = [];

function aircraft() {
  const [timeUs, nowMs, isLost, next] = [flights.shownUs(), performance.now(), Boolean(loss()), new Map()];
  const bounds = map.getBounds().pad(0.1);
  const found = nearby.flatMap((flight) => {
    const position = known.positions.get(flight.id);
    if (position) next.set(flight.id, glideOf(flight.id, position.place, nowMs));
    const { booked, ahead } = flight.route ? flights.bookedAt(flight, timeUs) : {};
    const reported = next.get(flight.id)?.at;
    if (![booked, reported].some((place) => place && bounds.contains(place))) return [];
    const [isOffPlan, isChosen] = [flights.isOffPlan(flight), flight.id === chosenId];
    const isStale = isLost || Boolean(position && flights.isOld(position));
    return { flight, position, booked, ahead, reported, place: reported ?? booked, isOffPlan, isChosen, isStale, isWarned: flight.is_blocked };
  });
  glides = next;
  for (const it of found) {
    const name = flights.nameOf(it.flight).slice(0, 28);
    const offBy = it.position?.conforming === false ? `${Math.round(it.position.deviation_m)} m off` : it.flight.state;
    const isGivingWay = it.flight.amendment?.leaves_us > timeUs - GIVING_WAY_US;
    if (!it.flight.deconflicted) it.words = `${name} · not deconflicted`;
    else if (it.isOffPlan) it.words = `${name} · ${offBy}`;
    else if (it.flight.is_blocked) it.words = `${name} · blocked`;
    else if (isGivingWay) it.words = `${name} · ${flights.deedOf(it.flight.amendment)}`;
    else if (it.isChosen || found.length <= MOST_LABELS) it.words = it.isStale ? `${name} · stale` : name;
  }
  return found;
}

function markedPoints() {
  if (tab in FORMS) return tab === "deliver" ? delivery.markedPoints() : [];
  const stops = known.flights.get(chosenId)?.stops ?? [];
  return stops.map((it, at) => ({ words: stops.length > 1 ? `Stop ${at + 1}` : "Door", place: pointIn(it.place) ?? siteOf(it.place)?.place })).filter((it) => it.place);
}

export const scene = () =>
  tab === "replay" ? replay.scene() : { aircraft: aircraft(), markedSites: FORMS[tab]?.markedSites(), markedPoints: markedPoints() };

let amendedDrawn = "";

// The way ahead of each flight that has just been amended, and dashed, each that is offered.
function drawAmended() {
  const open = all().filter((it) => flights.isCleared(it) && it.route);
  const amended = open.filter((it) => !it.deconflicted || it.amendment?.leaves_us > nowUs() - GIVING_WAY_US);
  const offered = open.filter((it) => it.amendment_offer);
  const signature = [amended.map((it) => it.id + it.version), offered.map((it) => it.id + it.amendment_offer.land_us)].join();
  if (!map || signature === amendedDrawn) return;
  amendedDrawn = signature;
  const ahead = ({ route, amendment }) => route.lanes.filter((_, at) => route.exits_us[at] > (amendment?.leaves_us ?? 0));
  draw("amended", [
    ...offered.map((it) => stroke(chained(linesOf(it.amendment_offer.lanes)), "green", 3, { dashArray: "6 6" })),
    ...amended.map((it) => stroke(chained(linesOf(ahead(it))), it.deconflicted ? "green" : "red", 2.5)),
  ]);
}

export function listen() {
  onPick((latlng) => {
    const [point, { sites, chart }] = [map.latLngToContainerPoint(latlng), known.state.get("map")];
    if (tab === "replay") return replay.pick(point);
    if (tab === "deliver") return delivery.pick(latlng, picked(sites, point, chart ? ON_SITE_PX : undefined));
    const [site, hit] = [picked(sites, point), picked(aircraft(), point)];
    if (site && (tab === "book" || !hit)) booking.pick(site.id);
    else if (hit) choose(hit.flight.id, false);
  });
}

byId("search").oninput = showList;
for (const form of Object.values(FORMS)) form.whenBooked((id, isAwaited) => (isAwaited ? choose(id, false) : reset("search")));
board.connect({
  choose,
  activate: (flight) => !isReadOnly() && button("Activate", ({ detail }) => detail > 1 || change("activate", flight), { class: "primary", disabled: !mayChange(flight.id) }),
});
onChange((names) => {
  nearby = all().filter((it) => !flights.isOver(it) && (known.positions.has(it.id) || isExpected(it)));
  if (tab in FORMS || tab === "replay") follow(null); // places are picked on a map that keeps still
  fetchRoute();
  drawAmended();
  const route = FORMS[tab]?.route() ?? chosenRoute.lanes;
  if (route !== routeDrawn || names.has("map")) {
    routeDrawn = route;
    draw("route", route.length ? [stroke(chained(linesOf(route)), "blue", 4, { opacity: 0.75 })] : []);
  }
  if (tab !== "flights") return;
  const chosen = known.flights.get(chosenId);
  show(byId("chosen"), chosen && card(chosen));
  // Positions come many times a second, and change nothing in the list.
  if (names.size !== 1 || !names.has("positions")) showList();
});
