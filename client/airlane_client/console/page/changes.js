// The changes that the page asks for: those that are under way, and how the last one ended.

import { button, byId, el, show } from "./dom.js";
import { ask, changed, isReadOnly, loss, onChange, spanOf } from "./link.js";

const SUCCESS_SHOWN_MS = 8000;
const underWay = new Set();
let outcome = null;

export const pendingFor = (subject) => [...underWay].filter((it) => it.subject === subject);
export const mayChange = (subject) => !loss() && !isReadOnly() && !pendingFor(subject).length;
export const pendingBadge = () => el("span", { class: "badge pending" }, "… change pending");

// A failure stays until it is dismissed.
export function tell(text, isFailure = false) {
  outcome = text && { text, isFailure, untilMs: isFailure ? Infinity : performance.now() + SUCCESS_SHOWN_MS };
  changed();
}

// Resolves as `ask` does. An error `isUnknown` if the change may have been made all the same.
export async function act(action, body, { subject, doing, describe }) {
  const change = { action, subject, doing, sinceMs: performance.now() };
  underWay.add(change);
  tell(null);
  const answer = await ask(action, body);
  underWay.delete(change);
  if (!answer.error) {
    tell(describe(answer));
    return answer;
  }
  const { status, message } = answer.error;
  const isUnknown = status === "UNAVAILABLE" || status === "INTERNAL";
  tell(`${isUnknown ? "No answer, so it may or may not be done" : "Not done"}: ${message}.`, true);
  return { error: { status, isUnknown } };
}

onChange(() => {
  const nowMs = performance.now();
  const waiting = ({ doing, sinceMs }) =>
    el(
      "p",
      { class: "pending", "data-key": sinceMs },
      el("progress", { "aria-hidden": "true" }),
      el("span", {}, `${doing}; no answer yet.`),
      el("span", { class: "waited", "aria-hidden": "true" }, spanOf((nowMs - sinceMs) * 1000)),
    );
  show(
    byId("outcome"),
    [...underWay].map(waiting),
    outcome?.untilMs > nowMs &&
      el("p", { class: outcome.isFailure && "failure" }, el("span", {}, outcome.text), button("Dismiss", () => tell(null))),
  );
});
