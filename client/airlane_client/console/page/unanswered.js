// Bookings that may have been made. Each is kept whole, key and all, and outlives a reload of the
// page: only the very same request is sure to book nothing twice.

import { pendingFor } from "./changes.js";
import { button, confirmed } from "./dom.js";
import { bookButton, foot, problem } from "./forms.js";
import { changed } from "./link.js";
import { siteName } from "./map.js";

const NAME = "unanswered";
// The node gives these only after it has looked for the key, so they show that nothing was booked.
const REFUSALS = ["FAILED_PRECONDITION", "INVALID_ARGUMENT", "NOT_FOUND"];
const requests = new Map(JSON.parse(sessionStorage.getItem(NAME)));
export const isDelivery = (request) => "stay_s" in request;
// No two clicks on a door give the same point, so any delivery may be a second try at the last.
const tripOf = (request) => (isDelivery(request) ? "delivery" : JSON.stringify([request.from, request.to]));
const save = () => sessionStorage.setItem(NAME, JSON.stringify([...requests]));
const wordsFor = ({ from, to }) => `${siteName(from)} → ${siteName(to)}`;

export const like = (trip) => !pendingFor("booking").length && requests.get(tripOf(trip));

function forget(request) {
  requests.delete(tripOf(request));
  save();
  changed();
}

// `send` resolves as `act` does. This resolves to whether the booking is known not to be made.
export async function sendOnce(request, send) {
  const isRepeat = requests.has(tripOf(request));
  requests.set(tripOf(request), request);
  save();
  const { error } = await send(request);
  const isSettled = !error || (isRepeat ? REFUSALS.includes(error.status) : !error.isUnknown);
  if (isSettled) forget(request);
  return isSettled && Boolean(error);
}

// It stands in for a form's own buttons.
export function repeating(request, { label, onRepeat, onForgotten }) {
  async function giveUp() {
    const text = "Look in the list of flights first. If it was booked, booking the trip again makes a second flight.";
    if (!(await confirmed({ title: "Forget this booking?", text, yes: "Forget the booking" }))) return;
    forget(request);
    onForgotten();
  }
  const whose = request.aircraft && ` for ${request.aircraft}`;
  return foot(
    problem(`Your booking of ${wordsFor(request)}${whose} got no answer. Book sends that request again, whatever the form now says, and books nothing twice. For another flight, settle or forget this one first.`),
    bookButton(label, () => onRepeat(request), true),
    button("Forget it…", giveUp),
  );
}

export const warnings = (showForm) =>
  pendingFor("booking").length
    ? []
    : [...requests.values()].map((request) => ({
        key: request.key,
        title: "A booking got no answer.",
        text: `${wordsFor(request)} may or may not be booked.`,
        show: () => showForm(request),
      }));
