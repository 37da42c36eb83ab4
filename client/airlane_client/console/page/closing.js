// Drawing a closure, and seeing what it would do before it is made.

import { periodOf } from "./blocks.js";
import { act, mayChange } from "./changes.js";
import { button, byId, confirmed, counted, el, reset, show } from "./dom.js";
import { ask, changed, nowUs, onChange } from "./link.js";
import { area, chained, colour, linesOf, onPick, stroke } from "./map.js";
import { openTab, tab } from "./tabs.js";

let corners = [];
let effect = null;
let forecasts = 0;
// A closure that got no answer. Only the very same request is sure to close nothing twice.
let unanswered = null;

const request = () => ({
  corners,
  start: byId("close-start").value,
  span_s: Number(byId("close-span").value),
  reason: byId("close-reason").value,
});

// The authority only revokes. Whether a flight finds another slot is known to its USS alone.
const forecastOf = ({ lanes, revoked, warned, ...period }) =>
  `It would close ${counted(lanes.length, "lane")} ${periodOf(period)}, and touch ${counted(revoked + warned, "flight")}: ` +
  `${revoked} to be revoked, ${warned} only warned, as they may be in the air.`;

const outcomeOf = ({ lanes, revoked, warned, ...period }, isRepeat) =>
  [
    `Closed ${counted(lanes.length, "lane")} ${periodOf(period)}.`,
    // The answer to a repeat counts no flights, whatever the first request did to them.
    !isRepeat && `${counted(revoked, "flight")} revoked, ${warned} only warned.`,
    revoked && "A revoked flight holds no slot unless its USS finds it another.",
  ].filter(Boolean).join(" ");

export function draftShapes() {
  const dot = (place) => L.circleMarker(place, { radius: 5, color: colour("purple"), fillOpacity: 1, interactive: false });
  return [
    stroke(chained(linesOf(effect?.lanes ?? [])), "purple", 3, { opacity: 0.5 }),
    ...(corners.length > 1 ? [area(corners, "purple", { dashArray: "3 6" })] : []),
    ...corners.map(dot),
  ];
}

async function preview() {
  const number = ++forecasts;
  changed("draft");
  if (corners.length < 3) return null;
  const answer = await ask("preview", request());
  if (number !== forecasts) return null;
  effect = answer;
  changed("draft");
  return answer.error ? null : answer;
}

function setCorners(places) {
  [corners, effect] = [places, null];
  preview();
}

async function close() {
  const draft = JSON.stringify(request());
  const repeat = unanswered?.draft === draft && unanswered;
  const fresh = repeat ? repeat.fresh : await preview(); // flights were booked while it was drawn
  const text = fresh && `${repeat ? "This repeats the request that got no answer, and closes nothing twice. " : ""}${forecastOf(fresh)}`;
  if (!fresh || !(await confirmed({ title: "Close this area?", text, yes: "Close the area" }))) return;
  const asked = repeat ? repeat.asked : { ...JSON.parse(draft), start: Math.max(fresh.start_us, nowUs()), end: fresh.end_us };
  const { error } = await act("close", asked, { subject: "closure", doing: "Closing the area", describe: (it) => outcomeOf(it, repeat) });
  unanswered = error?.isUnknown ? { draft, fresh, asked } : null;
  if (error || draft !== JSON.stringify(request())) return;
  reset("close-start", "close-span", "close-reason");
  setCorners([]);
  if (tab === "closures") openTab("blocks");
}

export const listen = () => onPick(({ lat, lng }) => tab === "closures" && setCorners([...corners, [lat, lng]]));

for (const id of ["close-start", "close-span"]) byId(id).onchange = preview;
onChange(() => {
  if (tab !== "closures") return;
  const waiting = corners.length < 3 ? `${counted(corners.length, "corner")} so far; it needs three.` : "Looking…";
  show(
    byId("effect"),
    el(
      "p",
      { class: effect?.error ? "problem" : "forecast", role: "status" },
      effect ? (effect.error?.message ?? forecastOf(effect)) : waiting,
    ),
    el(
      "div",
      { class: "actions foot" },
      button("Close it…", close, { class: "primary", disabled: corners.length < 3 || !mayChange("closure") }),
      button("Undo a corner", () => setCorners(corners.slice(0, -1)), { disabled: !corners.length }),
      button("Clear", () => setCorners([]), { disabled: !corners.length }),
    ),
  );
});
