// A cleared flight's answers to trouble: take the amendment that is offered, or land.

import { act, mayChange, pendingFor, tell } from "./changes.js";
import { button, confirmed } from "./dom.js";
import * as flights from "./flights.js";
import { isReadOnly, S, spanOf, timeOf } from "./link.js";

function outcomeOf(before, flight) {
  const [name, landing] = [flights.nameOf(flight), `${flights.tripOf(flight)}, landing at ${timeOf(flight.land_us)}`];
  if (!flight.deconflicted) return `${name} has a way down that is NOT DECONFLICTED. Send it to the aircraft.`;
  const { amendment } = flight;
  if (!amendment || amendment.leaves_us === before.amendment?.leaves_us) return `${name} keeps its path: ${landing}.`;
  return `${name} is amended to ${flights.deedOf(amendment)}: ${landing}. The aircraft must have it by ${timeOf(amendment.leaves_us)}.`;
}

const send = (action, flight, doing, more) =>
  act(action, { id: flight.id, ...more }, { subject: flight.id, doing: `${doing} ${flights.nameOf(flight)}`, describe: (it) => outcomeOf(flight, it) });

// The second click of a double click would fall on another flight's.
export function acceptButton(flight) {
  const offer = flight.amendment_offer;
  if (!offer || isReadOnly() || !flights.isCleared(flight)) return null;
  const laterUs = offer.land_us - flight.land_us;
  const cost = flights.keepsItsPlaces(offer) && laterUs >= S ? `, +${spanOf(laterUs)}` : "";
  const properties = { class: "primary", "data-key": "accept", disabled: !mayChange(flight.id), "aria-description": flights.nameOf(flight) };
  return button(`Accept: ${flights.deedOf(offer)}${cost}`, ({ detail }) => detail > 1 || send("amend", flight, "Amending"), properties);
}

async function land(flight) {
  const answer = await confirmed({
    title: `Land ${flights.nameOf(flight)}?`,
    text: "It gets the quickest safe way to the ground, with right of way over other flights. You must send that to the aircraft.",
    yes: "Land the flight",
    asks: "Range left in metres, if you know it",
  });
  if (!answer) return;
  const typed = answer.reason.trim();
  const [, metres] = typed.match(/^(\d+(?:\.\d{1,2})?) ?m?$/) ?? [];
  if (typed && !(metres > 0)) return tell(`Not done: give the range in metres, such as 1500, and not "${typed}".`, true);
  await send("land", flight, "Landing", { range_m: typed ? Number(metres) : null });
}

export function amendingActions(flight) {
  if (flights.isOver(flight)) return [];
  const [disabled, auto_amend] = [!mayChange(flight.id), !flight.auto_amend];
  // Worth trying even on a slow node, or while another change waits.
  const mayLand = !isReadOnly() && !pendingFor(flight.id).some((it) => it.action === "land");
  const describe = (it) => `The amendments of ${flights.nameOf(it)} are now ${it.auto_amend ? "automatic" : "only offered"}.`;
  const toggle = () => act("contingencies", { id: flight.id, auto_amend }, { subject: flight.id, doing: `Changing ${flights.nameOf(flight)}`, describe });
  return [
    flights.isOffPlan(flight) && flight.deconflicted && button("Rejoin its route", () => send("amend", flight, "Amending"), { disabled }),
    flights.isCleared(flight) && button("Land…", () => land(flight), { disabled: !mayLand }),
    button(auto_amend ? "Amend automatically" : "Only offer amendments", toggle, { disabled, "data-key": "auto-amend" }),
  ];
}
