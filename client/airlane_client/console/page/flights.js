// What a flight's data mean at this moment: where it should be, and what is wrong with it.

import { known, loss, nowUs, S, spanOf, timeOf } from "./link.js";
import { lineOf, siteName } from "./map.js";

const POSITION_LASTS_US = 3 * S;
const SILENCE_US = 10 * S;
// A day has many amendments, so each is a warning only for so long.
const NEWS_US = 30 * S;
// A flight can be activated from this long before its launch.
const DUE_US = 120 * S;

export const isOver = (flight) => flight.state === "ended" || flight.state === "cancelled";
export const isOffPlan = (flight) => flight.state === "nonconforming" || flight.state === "contingent";
export const isCleared = (flight) => flight.state === "activated" || isOffPlan(flight);
export const isMovable = (flight) => flight.state === "accepted" && flight.launch_us > nowUs();
export const hasMissedLaunch = (flight) =>
  flight.state === "accepted" && shownUs() > flight.launch_us + (known.state.get("map")?.tolerance_s ?? 0) * S;
export const nameOf = (flight) => flight.aircraft || `Flight ${flight.id.slice(-6)}`;
// As the node compares the names of aircraft.
export const foldedName = (name) => name.normalize("NFKC").toUpperCase().toLowerCase().trim().replace(/\s+/g, " ");
export const stopName = ({ place }) => siteName(place) || "a stop";
export const stayOf = ({ hover_m, stay_s }) => `${hover_m == null ? "lands" : `hovers at ${hover_m} m`} for ${spanOf(stay_s * S)}`;
const ONWARD = { slow_down: "slow down", hold: "hold", go_round: "go round", rejoin: "rejoin its route" };
const ENDINGS = { turn_back: "turn back", land_at_site: "land at a site", land_at_spot: "land at an emergency spot", land_on_open_ground: "land on open ground", land_below: "land where it is" };
export const keepsItsPlaces = ({ kind }) => kind in ONWARD;
export const deedOf = ({ kind }) => ONWARD[kind] ?? ENDINGS[kind] ?? "change its path";
export const tripOf = ({ from_site, stops, to_site }) =>
  [siteName(from_site), ...stops.map(stopName), stops.length && to_site === from_site ? "back" : siteName(to_site) || "the ground"].join(" → ");
export const sentence = (text) => text && `${text[0].toUpperCase()}${text.slice(1)}${text.endsWith("?") ? "" : "."}`;
export const noticeOf = ({ notice }) =>
  sentence(notice.replace(/^warning: | \(airlane .*\)$/g, "").replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (it) => timeOf(Date.parse(it) * 1000)));
// Nothing moves on a stale page.
export const shownUs = () => loss()?.heardUs ?? nowUs();
export const isOld = (position) => shownUs() - position.time_us > POSITION_LASTS_US;

export const isSoon = (flight) => flight.launch_us < shownUs() + DUE_US;

// What a dispatcher must see to: "due", "late", "displaced", "waiting" for a slot, or null.
export function standingOf(flight) {
  if (flight.state === "queued") return flight.offered_launch_us ? "displaced" : "waiting";
  const hasCome = flight.launch_us <= shownUs();
  if (flight.state === "accepted") return hasCome ? "late" : isSoon(flight) ? "due" : null;
  // A delivery comes back to its pad, so one that is there after its stop may well have flown.
  // One whose link failed as it left was last seen there too, so the position must be new.
  const seen = known.positions.get(flight.id);
  const isLeftBehind = isOffPlan(flight) && !flight.diversion_unknown && seen?.is_on_pad && seen.time_us > flight.launch_us && !isOld(seen);
  return hasCome && isLeftBehind && shownUs() < (flight.stops[0]?.arrive_us ?? Infinity) ? "late" : null;
}

export function whenOf(flight) {
  const now = shownUs();
  if (isOver(flight) || !flight.land_us) return timeOf(flight.launch_us);
  if (hasMissedLaunch(flight)) return `was due at ${timeOf(flight.launch_us)}`;
  if (now < flight.launch_us) return `launch in ${spanOf(flight.launch_us - now)}`;
  const stop = flight.stops.find((it) => now < it.leave_us);
  if (stop) return now < stop.arrive_us ? `at the door in ${spanOf(stop.arrive_us - now)}` : `leaves the door in ${spanOf(stop.leave_us - now)}`;
  return now < flight.land_us ? `lands in ${spanOf(flight.land_us - now)}` : "due on the ground";
}

export const between = (start, end, part) => [start[0] + part * (end[0] - start[0]), start[1] + part * (end[1] - start[1])];

// The booked place, and one further on that gives the heading.
export function bookedAt({ route }, timeUs) {
  const found = route.exits_us.findIndex((exitUs) => timeUs <= exitUs);
  const leg = found < 0 ? route.lanes.length - 1 : found;
  const lane = lineOf(route.lanes[leg]);
  if (!lane) return {};
  const entryUs = leg ? route.exits_us[leg - 1] : route.entry_us;
  const part = Math.min(Math.max((timeUs - entryUs) / (route.exits_us[leg] - entryUs), 0), 1);
  const [start, end] = lane;
  const isUpright = start[0] === end[0] && start[1] === end[1];
  return { booked: between(start, end, part), ahead: isUpright ? null : between(start, end, part + 1) };
}

export function troubleWith(flight) {
  const [now, why] = [shownUs(), noticeOf(flight)];
  const position = known.positions.get(flight.id);
  const danger = (what, text) => ({ what, text, isDanger: true });
  const alsoBlocked = flight.is_blocked ? " Its route is blocked too." : "";
  if (!flight.deconflicted && !isOver(flight)) {
    const text = `The authority has not checked its way down, so other aircraft may be in it. It is due on the ground at ${timeOf(flight.land_us)}.`;
    return { ...danger("is landing, NOT DECONFLICTED.", text), isUrgent: true };
  }
  if (flight.diversion_unknown) return { ...danger("may or may not be diverted.", why), isUrgent: true };
  if (isOffPlan(flight)) {
    const what = flight.state === "contingent" ? "is contingent." : "is off its reservation.";
    const live = position && !isOld(position) && (position.conforming ? "It conforms now." : `Now ${Math.round(position.deviation_m)} m off.`);
    return { ...danger(what, why + alsoBlocked), live, isUrgent: true };
  }
  if (flight.state === "queued") return danger("holds no slot, and must not launch.", why);
  if (flight.state === "cancelled" && why) return { what: "was cancelled.", text: why };
  if (isOver(flight)) return null;
  if (hasMissedLaunch(flight)) {
    return danger("missed its launch.", "It was never activated, and must not launch. Give it a new slot, or end it.");
  }
  if (flight.is_blocked) return { ...danger("is warned.", why), isUrgent: Boolean(flight.amendment_offer) };
  if (now > flight.land_us + SILENCE_US) {
    return { what: "should have landed.", text: "End it once it is on the ground." };
  }
  if (!position && known.state.get("status")?.gives_positions && now > flight.launch_us + SILENCE_US) {
    return { what: "sends no position.", text: "Nothing checks that it keeps to its reservation." };
  }
  if (flight.amendment?.is_emergency) return danger("is making an emergency landing.", why);
  if (flight.is_amendment_news) return flight.amendment.leaves_us > now - NEWS_US ? { what: "is amended.", text: why } : null;
  return why && !flight.is_own_doing ? { what: "has changed.", text: why } : null;
}
