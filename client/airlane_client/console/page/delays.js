// Where flights wait to launch, on a city network.

import { counted, el } from "./dom.js";
import { known, onChange } from "./link.js";
import { colour, draw, reveal, siteName } from "./map.js";

const MOST_NAMED = 5;
const [LEAST_PX, MOST_PX] = [5, 30];

const delays = () => known.state.get("delays") ?? [];
const nameOf = ({ site }) => (site ? siteName(site) : "An owned site");
const meanS = ({ delay_s, flights }) => Math.round(delay_s / flights);

export const delayLabels = () =>
  delays().slice(0, MOST_NAMED).map((it) => ({ ...it, words: `${nameOf(it).slice(0, 20)} +${meanS(it)} s` }));

export function delayList() {
  if (!known.state.has("delays")) return [];
  const row = (it) =>
    el(
      "li",
      { "data-key": String(it.place) },
      el(
        "button",
        { onclick: () => reveal([it.place]) },
        el("span", { class: "line" }, el("strong", {}, nameOf(it)), el("span", {}, `${meanS(it)} s each`)),
        el("span", { class: "hint" }, counted(it.flights, "flight")),
      ),
    );
  const rows = delays().slice(0, MOST_NAMED).map(row);
  return [
    el("h2", { "data-key": "delays" }, "Launch delay within 10 minutes of now"),
    el("ul", { class: "rows", "data-key": "delays" }, rows, !rows.length && el("li", { class: "empty" }, "No flight waits.")),
  ];
}

// A disc's area is the delay of all the site's flights.
onChange((names) => {
  if (!names.has("delays") && !names.has("map")) return;
  const disc = ({ place, delay_s }) => {
    const radius = Math.min(Math.max(Math.sqrt(delay_s) * 0.6, LEAST_PX), MOST_PX);
    return L.circleMarker(place, { radius, color: colour("brown"), weight: 1, fillOpacity: 0.3, interactive: false });
  };
  draw("delays", delays().map(disc));
});
