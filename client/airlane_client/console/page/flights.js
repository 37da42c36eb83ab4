// What a flight's data mean at this moment: where it should be, and what is wrong with it.

import { known, loss, nowUs, S, timeOf } from "./link.js";
import { lineOf, siteName } from "./map.js";

const POSITION_LASTS_US = 3 * S;
const SILENCE_US = 10 * S;

export const isOver = (flight) => flight.state === "ended" || flight.state === "cancelled";
export const isOffPlan = (flight) => flight.state === "nonconforming" || flight.state === "contingent";
export const isCleared = (flight) => flight.state === "activated" || isOffPlan(flight);
export const isMovable = (flight) => flight.state === "accepted" && flight.launch_us > nowUs();
export const hasMissedLaunch = (flight) =>
  flight.state === "accepted" && shownUs() > flight.launch_us + (known.state.get("map")?.tolerance_s ?? 0) * S;
export const nameOf = (flight) => flight.aircraft || `Flight ${flight.id.slice(-6)}`;
export const tripOf = (flight) => `${siteName(flight.from_site)} → ${siteName(flight.to_site)}`;
export const sentence = (text) => text && `${text[0].toUpperCase()}${text.slice(1)}.`;
export const noticeOf = ({ notice }) =>
  sentence(notice.replace(/^warning: /, "").replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (it) => timeOf(Date.parse(it) * 1000)));
// Nothing moves on a stale page.
export const shownUs = () => loss()?.heardUs ?? nowUs();
export const isOld = (position) => shownUs() - position.time_us > POSITION_LASTS_US;

export const between = (start, end, part) => [start[0] + part * (end[0] - start[0]), start[1] + part * (end[1] - start[1])];

// The booked place, and one further on that gives the heading.
export function bookedAt({ route, launch_us }, timeUs) {
  const found = route.exits_us.findIndex((exitUs) => timeUs <= exitUs);
  const leg = found < 0 ? route.lanes.length - 1 : found;
  const lane = lineOf(route.lanes[leg]);
  if (!lane) return {};
  const entryUs = leg ? route.exits_us[leg - 1] : launch_us;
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
    return danger("missed its launch.", "It was never activated, and must not launch. Book again, and end this one.");
  }
  if (flight.is_blocked) return danger("is warned.", why);
  if (now > flight.land_us + SILENCE_US) {
    return { what: "should have landed.", text: "End it once it is on the ground." };
  }
  if (!position && known.state.get("status")?.gives_positions && now > flight.launch_us + SILENCE_US) {
    return { what: "sends no position.", text: "Nothing checks that it keeps to its reservation." };
  }
  return why ? { what: "has changed.", text: why } : null;
}
