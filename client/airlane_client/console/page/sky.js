// What is drawn over the map as it moves: sites with their names, and aircraft.

import { delayLabels } from "./delays.js";
import { byId, el } from "./dom.js";
import { known, onChange } from "./link.js";
import { map } from "./map.js";
import * as symbols from "./symbols.js";
import { tracks } from "./traffic.js";

const { INK, BLUE, ORANGE, GREY, BROWN, RED, GREEN, LABEL_PX } = symbols;
const LABEL_CHARS = 28;
// With more in view, only major sites are named, and aircraft that keep to their plans are small.
const [MOST_SITES, MOST_AIRCRAFT] = [150, 250];
const [FAST_MPS, LONGEST_PAUSE_MS] = [25, 200];
const canvas = el("canvas", { id: "sky" });
const pen = canvas.getContext("2d");
let [size, corner, taken] = [null, null, []];

const toPoint = (place) => place && map.project(place).subtract(corner);

function stamp({ image }, { x, y }) {
  const scale = devicePixelRatio;
  pen.drawImage(image, Math.round(x * scale - image.width / 2), Math.round(y * scale - image.height / 2));
}

// A label with no free place is left out, unless it is a warning.
function label(words, at, { back = "#ffffffd0", front = INK, isUrgent = false, gapPx = 13 } = {}) {
  const text = words.length > LABEL_CHARS && !isUrgent ? `${words.slice(0, LABEL_CHARS - 1)}…` : words;
  const picture = symbols.label(text, back, front);
  const half = picture.width / 2;
  const sides = [0, ...(isUrgent ? [-1, 1, -2, 2] : [])].flatMap((row) =>
    [1, -1].map((side) => ({ x: at.x + side * (gapPx + half), y: at.y + row * (LABEL_PX + 1), half })),
  );
  const meet = (a, b) => Math.abs(a.y - b.y) < LABEL_PX && Math.abs(a.x - b.x) < a.half + b.half;
  const isFree = (box) => box.x + half < size.x && !taken.some((it) => meet(it, box));
  const box = sides.find(isFree) ?? (isUrgent && sides[0]);
  if (!box) return;
  taken.push(box);
  stamp(picture, box);
}

function drawAircraft({ booked, ahead, reported, isOffPlan, isWarned, isStale, isChosen, words }, isCrowded) {
  if (isCrowded && !(isOffPlan || isWarned || isChosen)) return stamp(symbols.dot(isStale || !reported), toPoint(reported ?? booked));
  const [due, seen, next] = [booked, reported, ahead].map(toPoint);
  const at = seen ?? due;
  const shade = isStale ? GREY : BLUE;
  if (isOffPlan && seen && due) {
    pen.beginPath();
    for (const { x, y } of [due, seen]) pen.lineTo(x * devicePixelRatio, y * devicePixelRatio);
    Object.assign(pen, { strokeStyle: INK, lineWidth: 1.5 * devicePixelRatio }).stroke();
  }
  if (isWarned && !isOffPlan) stamp(symbols.ring(14, ORANGE, 4), at);
  if (due) stamp(symbols.ring(11.5, shade, 1.5), due);
  if (isChosen) stamp(symbols.ring(17, INK, 2.5), at);
  const angle = due && next ? Math.atan2(next.y - due.y, next.x - due.x) : -Math.PI / 2;
  if (isOffPlan) stamp(symbols.offPlan(), at);
  else if (seen) stamp(symbols.arrow(angle, isStale), seen);
  const [back, front] = isOffPlan || isWarned ? [ORANGE, INK] : [isChosen ? INK : shade, "#fff"];
  if (words) label(words, at, { back, front, isUrgent: isOffPlan || isChosen, gapPx: 20 });
}

const pixelM = () => map.distance(map.getCenter(), map.unproject(map.project(map.getCenter()).add([1, 0])));

// The ring is the separation, to scale.
function drawTrack({ place, end, separationM, words }) {
  const [at, next] = [place, end].map(toPoint);
  pen.beginPath();
  pen.arc(...[at.x, at.y, separationM / pixelM()].map((it) => it * devicePixelRatio), 0, 2 * Math.PI);
  Object.assign(pen, { strokeStyle: RED, lineWidth: 2 * devicePixelRatio }).stroke();
  stamp(symbols.outsider(Math.atan2(next.y - at.y, next.x - at.x)), at);
  label(words, at, { back: RED, front: "#fff", isUrgent: true, gapPx: 16 });
}

function drawFrame({ aircraft = [], markedSites = new Map(), markedPoints = [], extraSites = [], isPast = false }) {
  [size, corner, taken] = [map.getSize(), map.getPixelBounds().min, []];
  const { x: width, y: height } = size.multiplyBy(devicePixelRatio).round();
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  pen.clearRect(0, 0, width, height);
  if (!isPast) tracks().forEach(drawTrack);
  const bounds = map.getBounds();
  const sites = [...(known.state.get("map")?.sites ?? []), ...extraSites]
    .filter((site) => bounds.contains(site.place))
    .map((site) => [site, toPoint(site.place), markedSites.get(site.id)]);
  const isCrowded = sites.length >= MOST_SITES;
  const spots = (known.state.get("map")?.chart?.spots ?? []).filter((it) => bounds.contains(it.place));
  for (const { place } of spots) stamp(symbols.spot(), toPoint(place));
  for (const [site, at, mark] of sites) {
    stamp(symbols.site(mark ? INK : site.retiring ? BROWN : "#fff", isCrowded && !site.is_major && !mark), at);
  }
  for (const [site, at, mark] of sites) {
    if (mark) label(`${mark}: ${site.name || site.id}`, at, { back: INK, front: "#fff" });
    else if (site.retiring) label(`Retiring: ${site.name || site.id}`, at, { back: BROWN, front: "#fff" });
  }
  for (const { place } of markedPoints) stamp(symbols.ring(4, INK, 3), toPoint(place));
  for (const { place, words } of markedPoints) label(words, toPoint(place), { back: INK, front: "#fff", isUrgent: true });
  const delayed = isPast ? [] : delayLabels();
  for (const { place, words } of delayed) label(words, toPoint(place), { back: BROWN, front: "#fff" });
  const isCity = Boolean(known.state.get("map")?.chart);
  for (const [site, at, mark] of sites) {
    if (delayed.some((it) => it.site === site.id)) continue;
    if (!mark && !site.retiring && (!isCrowded || (isCity ? site.is_major : site.name))) label(site.name || site.id, at);
  }
  for (const { place, name } of isCrowded ? [] : spots) label(name, toPoint(place), { front: GREEN });
  const weight = (it) => 2 * it.isOffPlan + it.isChosen;
  aircraft.sort((first, second) => weight(first) - weight(second)).forEach((it) => drawAircraft(it, aircraft.length > MOST_AIRCRAFT));
}

// Seen from far off, nothing moves by a pixel for many frames, and a pan only slides the picture.
export function keepDrawing(scene) {
  let [dueMs, view] = [0, ""];
  onChange(() => (dueMs = 0));
  function frame(nowMs) {
    requestAnimationFrame(frame);
    if (!map) return;
    if (!canvas.isConnected) byId("map").append(canvas);
    if (nowMs >= dueMs || view !== `${map.getZoom()} ${map.getSize()}`) {
      dueMs = nowMs + Math.min((1000 * pixelM()) / FAST_MPS / devicePixelRatio, LONGEST_PAUSE_MS);
      view = `${map.getZoom()} ${map.getSize()}`;
      drawFrame(scene());
    }
    const { x, y } = corner.subtract(map.getPixelBounds().min);
    canvas.style.translate = `${x}px ${y}px`;
  }
  requestAnimationFrame(frame);
}
