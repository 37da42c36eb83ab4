// The map's ground: streets, lanes, blocks and sites. Leaflet draws it only when it changes.

import { drawChart } from "./chart.js";
import { byId, el } from "./dom.js";
import { currentBlocks, known, nowUs, onChange } from "./link.js";

const styles = getComputedStyle(document.documentElement);
export const colour = (name) => styles.getPropertyValue(`--${name}`).trim();

// From the bottom up. They share one canvas, since each costs the browser a copy in every frame.
const LAYERS = ["streets", "lanes", "load", "delays", "route", "amended", "retiring", "blocks", "draft", "replay"];
// These are of the present, and would mislead in a replay.
const LIVE_LAYERS = ["delays", "route", "amended", "blocks"];
let isPast = false;
const contents = new Map(LAYERS.map((name) => [name, []]));
const sitesById = new Map();
const PICK_PX = 18;
// Each move of the map redraws every lane, so what is followed may drift by this share of the view.
const DRIFT = 0.12;
export const lanes = new Map();
export let map = null;
export let followed = null;
let followedPlace = null;

export const siteOf = (id) => sitesById.get(id);
export const siteName = (id) => siteOf(id)?.name || id;
// A way is a lane's id, or a connector's two ends.
export const lineOf = (way) => (typeof way === "string" ? lanes.get(way) : way);
export const linesOf = (ways) => ways.map(lineOf).filter(Boolean);
export const stroke = (lines, name, weight, more = {}) =>
  L.polyline(lines, { color: colour(name), weight, interactive: false, ...more });
export const area = (rings, name, more = {}) =>
  L.polygon(rings, { color: colour(name), weight: 2, fillOpacity: 0.12, interactive: false, ...more });

export function draw(name, shapes) {
  if (!map || !(shapes.length || contents.get(name).length)) return;
  contents.get(name).forEach((shape) => shape.remove());
  contents.set(name, shapes);
  if (isPast && LIVE_LAYERS.includes(name)) return;
  shapes.forEach((shape) => shape.addTo(map));
  for (const above of LAYERS.slice(LAYERS.indexOf(name) + 1)) {
    contents.get(above).forEach((shape) => shape.bringToFront());
  }
}

export function showPast(isWanted) {
  if (isPast === isWanted) return;
  isPast = isWanted;
  for (const name of LIVE_LAYERS) draw(name, contents.get(name));
}

const closeZoom = () => map.getMaxZoom() - 5;

// Keeps something in the middle of the map, until the user moves the map or it has no place.
export function follow(id, placeOf) {
  [followed, followedPlace] = [id, placeOf];
  if (id && placeOf()) map.setView(placeOf(), Math.max(map.getZoom(), closeZoom()), { animate: false });
}

function keepFollowing() {
  const [place, size] = [followedPlace(), map.getSize()];
  if (!place) return follow(null);
  const offPx = map.latLngToContainerPoint(place).distanceTo(size.divideBy(2));
  if (offPx > DRIFT * Math.min(size.x, size.y)) map.panTo(place, { animate: false });
}

export function reveal(places) {
  if (!places.length) return;
  follow(null);
  map.fitBounds(L.latLngBounds(places), {
    paddingTopLeft: [40, 50 + byId("warnings").offsetHeight],
    paddingBottomRight: [60, 64],
    maxZoom: closeZoom(),
    animate: false,
  });
}

// Of things with a place, the one under the pointer.
export function picked(things, point, reachPx = PICK_PX) {
  const near = things
    .map((it) => [map.latLngToContainerPoint(it.place).distanceTo(point), it])
    .filter(([distancePx]) => distancePx < reachPx);
  return near.sort((first, second) => first[0] - second[0])[0]?.[1];
}

// With the keyboard, Enter picks what is under the cross in the middle of the map.
export function onPick(listener) {
  map.on("click", ({ latlng }) => listener(latlng));
  byId("map").addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter" && target === byId("map")) listener(map.getCenter());
  });
}

const fitAll = () => reveal([...lanes.values()].flat());

function create({ has_origin }) {
  const { tiles, credit } = document.body.dataset;
  map = L.map("map", {
    ...(has_origin ? { minZoom: 5, maxZoom: 22 } : { crs: L.CRS.Simple, minZoom: -9, maxZoom: 10 }),
    renderer: L.canvas({ padding: 0.25 }),
    zoomAnimation: false, // the sky is drawn apart, and would not keep step
    zoomSnap: 0.1,
    zoomControl: false,
    doubleClickZoom: false,
    attributionControl: false,
  });
  fitAll();
  map.on("dragstart", () => follow(null));
  map.on("keydown", ({ originalEvent }) => originalEvent.key.startsWith("Arrow") && follow(null));
  if (credit) L.control.attribution({ prefix: false }).addAttribution(el("span", {}, credit).outerHTML).addTo(map);
  L.control.zoom({ position: "bottomright" }).addTo(map);
  const whole = L.control({ position: "bottomright" });
  whole.onAdd = () => el("button", { class: "whole", onclick: fitAll, "aria-label": "Show the whole network" }, "All");
  L.DomEvent.disableClickPropagation(whole.addTo(map).getContainer());
  L.control.scale({ imperial: false, maxWidth: 140 }).addTo(map);
  if (tiles && has_origin) L.tileLayer(tiles, { maxNativeZoom: 19, maxZoom: 22, opacity: 0.6 }).addTo(map);
  new ResizeObserver(() => map.invalidateSize({ animate: false })).observe(byId("map"));
}

// Lanes that follow one another become one line, which is far quicker to draw and can be dashed.
export function chained(lines) {
  const chains = [];
  const byEnd = new Map();
  for (const [start, end] of lines) {
    let chain = byEnd.get(String(start));
    byEnd.delete(String(start));
    if (!chain) chains.push((chain = [start]));
    chain.push(end);
    byEnd.set(String(end), chain);
  }
  return chains;
}

const FEW_LANES = 1500;

// A city's three families of airways each have a colour. A lane's id begins with its family's letter.
function laneShapes(network) {
  const shadeOf = (id) => (network.chart && { A: "airway-a", B: "airway-b", C: "airway-c" }[id[0]]) || "lane";
  const shades = new Set([...lanes.keys()].map(shadeOf));
  const weight = network.chart && lanes.size < FEW_LANES ? 2.2 : 1.2;
  return [...shades].map((shade) => stroke(chained(linesOf([...lanes.keys()].filter((id) => shadeOf(id) === shade))), shade, weight));
}

let blocksDrawn = "";

function drawBlocks(isForced) {
  const blocks = currentBlocks();
  const isBegun = (block) => block.period.start_us <= nowUs();
  const signature = blocks.map(isBegun).join();
  if (!isForced && signature === blocksDrawn) return;
  blocksDrawn = signature;
  byId("other-traffic").hidden = !blocks.some((it) => it.kind === "traffic");
  draw(
    "blocks",
    blocks.flatMap((block) => {
      const lines = chained(linesOf(block.lanes));
      const opacity = isBegun(block) ? 1 : 0.4;
      if (block.track) {
        const { outline, line } = block.track;
        return [area(outline, "red", { weight: 1, fillOpacity: 0.07 }), stroke(line, "red", 1.5, { dashArray: "6 5" })];
      }
      if (block.kind === "traffic") return block.areas.map((rings) => area(rings, "red", { opacity, fillOpacity: 0.14 * opacity }));
      if (block.kind === "emergency") return stroke(chained(block.paths), "red", 4, { dashArray: "0.1 7" });
      if (block.kind !== "closure") return stroke(lines, "orange", 5, { dashArray: "0.1 8", opacity });
      const fillOpacity = isBegun(block) ? 0.14 : 0.04;
      return [
        ...block.areas.map((rings) => area(rings, "purple", { opacity, fillOpacity })),
        stroke(lines, "purple", 2.5, { dashArray: "7 4", lineCap: "butt", opacity }),
      ];
    }),
  );
}

onChange((names) => {
  const network = known.state.get("map");
  if (!network) return;
  if (names.has("map")) {
    lanes.clear();
    for (const [id, ...ends] of network.lanes) lanes.set(id, ends);
    for (const site of network.sites) sitesById.set(site.id, site); // old ones stay, for past flights
    if (!map) create(network);
    draw("lanes", laneShapes(network));
    if (network.chart) drawChart(map, network);
    for (const it of document.querySelectorAll("#legend .city")) it.hidden = !network.chart;
    byId("spots").hidden = !network.chart?.spots.length;
    const retiring = chained(linesOf(network.retiring_lanes));
    draw("retiring", [stroke(retiring, "brown", 3, { dashArray: "10 3 2 3", lineCap: "butt" })]);
    byId("retiring").hidden = !retiring.length && !network.sites.some((it) => it.retiring);
  }
  if (followed) keepFollowing();
  if ((names.has("streets") || names.has("map")) && !(document.body.dataset.tiles && network.has_origin)) {
    draw("streets", [stroke(known.state.get("streets") ?? [], "street", 3)]);
  }
  drawBlocks(names.has("blocks") || names.has("map"));
});
