// The list of closures, of other traffic, and of airspace that is kept for an aircraft in trouble.

import { button, byId, counted, el, show } from "./dom.js";
import { currentBlocks, timeOf } from "./link.js";
import { linesOf, reveal } from "./map.js";
import { heightOf } from "./traffic.js";

export const revealBlock = (block) => reveal([...linesOf(block.lanes).flat(), ...block.paths.flat(), ...block.areas.flat(2), ...(block.track?.outline ?? [])]);

export function titleOf(block) {
  if (block.kind === "closure") return block.reason ? `Closed: ${block.reason}` : "Closed";
  if (block.kind === "traffic") return `${block.track ? "Aircraft" : "Outside volumes"}: ${block.reason}`;
  if (block.kind === "emergency") return "Emergency landing: an aircraft has right of way";
  if (block.superseded) return "Held: the path that an amended or diverted flight gave up";
  return `At risk: an aircraft is off its plan ${block.where}`.trim();
}

export const periodOf = ({ start_us, end_us }) => `from ${timeOf(start_us)} to ${timeOf(end_us)} UTC`;
// Nobody is told whose aircraft a block is for, so its place, time and id tell it from the others.
export function detailsOf({ id, kind, superseded, lanes, where, period, source, track }) {
  if (kind === "emergency" || (superseded && !lanes.length)) return `Its path is kept clear ${periodOf(period)}. Block ${id}.`;
  const what = track
    ? `At ${heightOf(track)}; drones keep ${track.separation_m} m away. Predicted`
    : `${[counted(lanes.filter((it) => typeof it === "string").length, "lane"), where].join(" ").trim()},`;
  return `${what} ${periodOf(period)}. Block ${id}${source ? `, from the ${source}` : ""}.`;
}

export function showBlocks(actionsFor) {
  const card = (block) =>
    el(
      "li",
      { class: "card", "data-key": block.id },
      el("h3", {}, titleOf(block)),
      el("p", { class: "hint" }, detailsOf(block)),
      el("div", { class: "actions" }, button("Show", () => revealBlock(block)), actionsFor?.(block)),
    );
  const cards = currentBlocks().map(card);
  show(byId("blocks"), cards.length ? el("ul", {}, cards) : el("p", { class: "empty" }, "No lane is blocked."));
}
