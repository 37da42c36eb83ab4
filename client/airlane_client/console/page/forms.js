// What the forms for a flight and for a delivery share.

import { mayChange } from "./changes.js";
import { button, el, show } from "./dom.js";
import { known } from "./link.js";

export const problem = (text, properties) => text && el("p", { class: "problem", ...properties }, text);
export const bookButton = (label, onclick, isReady, subject = "booking") =>
  button(label, onclick, { "data-key": "book", class: "primary", disabled: !isReady || !mayChange(subject) });
// What the user must know before pressing stays in view with the buttons.
export const foot = (problems, ...buttons) =>
  el("div", { class: "foot", "data-key": "foot" }, problems, el("div", { class: "actions" }, buttons));

export function raisedSpeed(askedMps, { top_speed_mps }) {
  if (!(askedMps && top_speed_mps > askedMps)) return "";
  return `The speed is raised from ${askedMps} m/s to as much as ${Number(top_speed_mps.toFixed(2))} m/s, to keep to the lanes' minimum.`;
}

export function openSites() {
  const order = new Intl.Collator("en", { numeric: true });
  const open = known.state.get("map").sites.filter((it) => !it.retiring);
  return open.sort((first, second) => !first.name - !second.name || order.compare(first.name || first.id, second.name || second.id));
}

export function listSites(select) {
  const [{ value }, open] = [select, openSites()];
  const option = ({ id, name }) => el("option", { value: id, "data-key": id }, name || id);
  show(select, [{ id: "", name: "Choose a site" }, ...open].map(option));
  select.value = open.some((it) => it.id === value) ? value : "";
}
