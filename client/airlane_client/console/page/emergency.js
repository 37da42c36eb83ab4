// An emergency service's view: one click places a circle, and a second closes it.

import { detailsOf, periodOf, titleOf } from "./blocks.js";
import { act, mayChange, pendingBadge, pendingFor } from "./changes.js";
import { button, byId, confirmed, counted, el, reset, show } from "./dom.js";
import { changed, currentBlocks, known, nowUs, onChange } from "./link.js";
import { colour, draw, onPick } from "./map.js";
import { tab } from "./tabs.js";

let centre = null;
// A closure that got no answer. Only the very same request is sure to close nothing twice.
let unanswered = null;

const isOwn = (block) => block.source === known.state.get("status")?.name;
const radiusM = () => Number(byId("circle-radius").value);

export const warnings = () => [];
export const counts = () => ({});
export const scene = () => ({});
export const summary = () => el("span", {}, `${counted(currentBlocks().filter(isOwn).length, "circle")} closed by you`);

function place(where) {
  centre = where;
  changed("draft");
}

export const listen = () => onPick((where) => tab === "circle" && place(where));

async function close() {
  const fields = { north: centre.lat, east: centre.lng, radius_m: radiusM(), span_s: Number(byId("circle-span").value), reason: byId("circle-reason").value };
  const draft = JSON.stringify(fields);
  const start = unanswered?.draft === draft ? unanswered.start : Math.round(nowUs());
  const describe = (it) => `Closed ${periodOf(it)}. ${counted(it.revoked, "flight")} stopped on the ground; ${it.warned} may be in the air, and were warned.`;
  const { error } = await act("close", { ...fields, start }, { subject: "circle", doing: "Closing the circle", describe });
  unanswered = error?.isUnknown ? { draft, start } : null;
  if (error) return;
  reset("circle-reason");
  place(null);
}

export function blockActions(block) {
  async function reopen() {
    if (await confirmed({ title: "Reopen this circle?", text: `${titleOf(block)}. ${detailsOf(block)} Drones can fly there at once.`, yes: "Reopen it" })) {
      await act("reopen", { id: block.id }, { subject: block.id, doing: "Reopening the circle", describe: () => "The circle is open again." });
    }
  }
  return isOwn(block) && [button("Reopen…", reopen, { disabled: !mayChange(block.id) }), pendingFor(block.id).length > 0 && pendingBadge()];
}

byId("circle-radius").onchange = () => changed("draft");
onChange((names) => {
  if (names.has("draft") || names.has("tab")) {
    const style = { radius: radiusM(), color: colour("purple"), weight: 2, dashArray: "3 6", fillOpacity: 0.12, interactive: false };
    draw("draft", centre && tab === "circle" ? [L.circle(centre, style)] : []);
  }
  show(
    byId("circle-actions"),
    button("Close it now", close, { class: "primary", disabled: !centre || !mayChange("circle") }),
    button("Clear", () => place(null), { disabled: !centre }),
  );
});
