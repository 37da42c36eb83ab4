// The usual answers to a flight that is due, late or displaced.

import { act, mayChange } from "./changes.js";
import { button, confirmed } from "./dom.js";
import * as flights from "./flights.js";
import { isReadOnly, known, nowUs, S, timeOf } from "./link.js";

const READY = { now: "now", "in 90 s": "now+90s" };
// A click that was meant for a button of a flight that was still due must not state anything.
const SETTLE_US = S;

function outcomeOf(flight) {
  const name = flights.nameOf(flight);
  if (flight.state !== "accepted") return `${name} holds no slot yet, and must not launch. The node keeps trying.`;
  const door = flight.stops.length ? ` and is at the door at ${timeOf(flight.stops.at(-1).arrive_us)}` : "";
  return `${name} now launches at ${timeOf(flight.launch_us)}${door}. It still needs activating.`;
}

function ready(flight, at, isOnPad) {
  const request = { id: flight.id, version: flight.version, at, on_pad: isOnPad };
  return act("ready", request, { subject: flight.id, doing: `Moving ${flights.nameOf(flight)}`, describe: outcomeOf });
}

// The usual one comes first. The second click of a double click would fall on another flight's.
export function remediesFor(flight) {
  if (isReadOnly()) return [];
  const standing = flights.standingOf(flight);
  const disabled = !mayChange(flight.id) || (standing === "late" && nowUs() < flight.launch_us + SETTLE_US);
  const remedy = (label, at, isOnPad = false) =>
    button(label, ({ detail }) => detail > 1 || ready(flight, at, isOnPad), { disabled, "aria-description": flights.nameOf(flight) });
  if (standing === "late") return Object.entries(READY).map(([words, at]) => remedy(`Still on its pad: ready ${words}`, at, true));
  if (flight.offered_launch_us) return [remedy(`Accept ${timeOf(flight.offered_launch_us)}`, flight.offered_launch_us)];
  if (!standing || !flights.isSoon(flight)) return [];
  return Object.entries(READY).map(([words, at]) => remedy(`Ready ${words}`, at));
}

// Nothing shows that such a flight is late, and it may be in the air, so this one asks first.
export function holdBack(flight) {
  const isSeenAway = known.positions.get(flight.id)?.is_on_pad === false;
  if (isReadOnly() || !flights.isCleared(flight) || isSeenAway || flights.standingOf(flight)) return null;
  async function ask() {
    const title = `Is ${flights.nameOf(flight)} still on its pad?`;
    const text = "Only if it has not launched: it loses its clearance, and its slot goes to other flights.";
    if (await confirmed({ title, text, yes: "Still on its pad: ready in 90 s" })) ready(flight, READY["in 90 s"], true);
  }
  return button("Not ready…", ask, { disabled: !mayChange(flight.id) });
}
