// Drawing a closure, and seeing what it would do before it is made.

import { button, byId, confirmed, counted, el, show } from "./dom.js";
import { act, ask, changed, loss, onChange } from "./link.js";
import { area, chained, colour, linesOf, map, stroke } from "./map.js";
import { openTab, tab } from "./tabs.js";

let corners = [];
let effect = null;
let forecasts = 0;

const request = () => ({
  corners,
  start: byId("close-start").value,
  span_s: Number(byId("close-span").value),
  reason: byId("close-reason").value,
});

const describe = ({ lanes, revoked, warned }) =>
  `${counted(lanes.length, "lane")}, and ${counted(revoked + warned, "flight")}: ` +
  `${revoked} revoked and replanned, ${warned} only warned, as they may be in the air.`;

export function draftShapes() {
  const dot = (place) => L.circleMarker(place, { radius: 5, color: colour("purple"), fillOpacity: 1, interactive: false });
  return [
    stroke(chained(linesOf(effect?.lanes ?? [])), "purple", 3, { opacity: 0.5 }),
    ...(corners.length > 1 ? [area(corners, "purple", { dashArray: "3 6" })] : []),
    ...corners.map(dot),
  ];
}

async function foresee() {
  const number = ++forecasts;
  effect = null;
  changed("draft");
  if (corners.length < 3) return null;
  const answer = await ask("foresee", request());
  if (number !== forecasts) return null;
  effect = answer;
  changed("draft");
  return answer.error ? null : answer;
}

function setCorners(places) {
  corners = places;
  foresee();
}

async function close() {
  const fresh = await foresee(); // flights were booked while it was drawn
  const asked = request();
  const question = fresh && { title: "Close this area?", text: `It touches ${describe(fresh)}`, yes: "Close the area" };
  if (!question || !(await confirmed(question))) return;
  if (!(await act("close", asked, (it) => `Closed ${describe(it)}`))) return;
  setCorners([]);
  openTab("blocks");
}

export function listen() {
  const add = ({ lat, lng }) => tab === "closures" && setCorners([...corners, [lat, lng]]);
  map.on("click", ({ latlng }) => add(latlng));
  byId("map").addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter" && target === byId("map")) add(map.getCenter());
  });
}

for (const id of ["close-start", "close-span"]) byId(id).onchange = foresee;
onChange(() => {
  if (tab !== "closures") return;
  const waiting = corners.length < 3 ? `${counted(corners.length, "corner")} so far; it needs three.` : "Looking…";
  show(
    byId("effect"),
    el(
      "p",
      { class: effect?.error ? "problem" : "forecast", role: "status" },
      effect ? (effect.error?.message ?? `It touches ${describe(effect)}`) : waiting,
    ),
    el(
      "div",
      { class: "actions" },
      button("Close it…", close, { class: "primary", disabled: corners.length < 3 || Boolean(loss()) }),
      button("Undo a corner", () => setCorners(corners.slice(0, -1)), { disabled: !corners.length }),
      button("Clear", () => setCorners([]), { disabled: !corners.length }),
    ),
  );
});
