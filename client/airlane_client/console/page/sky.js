// What is drawn over the map in every frame: sites with their names, and aircraft.

import { byId, el } from "./dom.js";
import { known } from "./link.js";
import { colour, map } from "./map.js";

const [INK, BLUE, ORANGE, GREY] = ["ink", "blue", "orange", "grey"].map(colour);
const LABEL_CHARS = 28;
const widthsPx = new Map();
const canvas = el("canvas", { id: "sky" });
const pen = canvas.getContext("2d");
let taken = [];

function outline(points, at, angle, fill, edge = "#fff") {
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(at.x + x * cos - y * sin, at.y + x * sin + y * cos);
  pen.closePath();
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [fill, edge, 1.5];
  pen.fill();
  pen.stroke();
}

const ARROW = [[9, 0], [-7, 6.5], [-3.5, 0], [-7, -6.5]];
const DIAMOND = [[12, 0], [0, 12], [-12, 0], [0, -12]];
const SQUARE = [[4, 4], [4, -4], [-4, -4], [-4, 4]];

function ring(at, radiusPx, shade, widthPx) {
  pen.beginPath();
  pen.arc(at.x, at.y, radiusPx, 0, 2 * Math.PI);
  [pen.strokeStyle, pen.lineWidth] = [shade, widthPx];
  pen.stroke();
}

// A label that would cover another is left out, unless it is a warning.
function label(words, at, { back = "#ffffffd0", front = INK, isUrgent = false, gapPx = 8 } = {}) {
  const text = words.length > LABEL_CHARS && !isUrgent ? `${words.slice(0, LABEL_CHARS - 1)}…` : words;
  if (widthsPx.size > 5000) widthsPx.clear();
  if (!widthsPx.has(text)) widthsPx.set(text, pen.measureText(text).width + 8);
  const width = widthsPx.get(text);
  const x = at.x + gapPx + width > map.getSize().x ? at.x - gapPx - width : at.x + gapPx;
  const box = { x, y: at.y - 9, width };
  const covers = (it) => Math.abs(it.y - box.y) < 18 && it.x < x + width && x < it.x + it.width;
  if (!isUrgent && taken.some(covers)) return;
  taken.push(box);
  pen.fillStyle = back;
  pen.fillRect(x, box.y, width, 18);
  pen.fillStyle = front;
  pen.fillText(text, x + 4, at.y + 4);
}

function drawAircraft({ booked, ahead, reported, isOffPlan, isWarned, isStale, isChosen, words }) {
  const toPoint = (place) => place && map.project(place).subtract(map.getPixelBounds().min);
  const [due, seen, next] = [booked, reported, ahead].map(toPoint);
  const at = seen ?? due;
  const shade = isStale ? GREY : BLUE;
  if (isOffPlan && seen && due) {
    pen.beginPath();
    pen.moveTo(due.x, due.y);
    pen.lineTo(seen.x, seen.y);
    [pen.strokeStyle, pen.lineWidth] = [INK, 1.5];
    pen.stroke();
  }
  if (isWarned && !isOffPlan) ring(at, 14, ORANGE, 4);
  if (due) ring(due, 11.5, shade, 1.5);
  if (isChosen) ring(at, 17, INK, 2.5);
  if (isOffPlan) {
    outline(DIAMOND, at, 0, ORANGE, INK);
    pen.fillStyle = INK;
    pen.fillRect(at.x - 1.25, at.y - 6, 2.5, 7.5);
    pen.fillRect(at.x - 1.25, at.y + 3.5, 2.5, 2.5);
  } else if (seen) {
    const angle = due && next ? Math.atan2(next.y - due.y, next.x - due.x) : -Math.PI / 2;
    outline(ARROW, seen, angle, isStale ? "#fff" : BLUE, isStale ? GREY : "#fff");
  }
  const [back, front] = isOffPlan || isWarned ? [ORANGE, INK] : [isChosen ? INK : shade, "#fff"];
  if (words) label(words, at, { back, front, isUrgent: isOffPlan || isChosen, gapPx: 20 });
}

function drawFrame({ aircraft = [], markedSites = new Map(), extraSites = [] }) {
  const size = map.getSize();
  const scale = devicePixelRatio;
  if (canvas.width !== Math.round(size.x * scale) || canvas.height !== Math.round(size.y * scale)) {
    [canvas.width, canvas.height] = [Math.round(size.x * scale), Math.round(size.y * scale)];
  }
  pen.setTransform(scale, 0, 0, scale, 0, 0);
  pen.clearRect(0, 0, size.x, size.y);
  pen.font = "500 11.5px system-ui, sans-serif";
  pen.lineJoin = "round";
  taken = [];
  const bounds = map.getBounds();
  const sites = [...(known.state.get("map")?.sites ?? []), ...extraSites]
    .filter((site) => bounds.contains(site.place))
    .map((site) => [site, map.latLngToContainerPoint(site.place), markedSites.get(site.id)]);
  for (const [, at, mark] of sites) outline(SQUARE, at, 0, mark ? INK : "#fff", INK);
  for (const [site, at, mark] of sites) {
    if (mark) label(`${mark}: ${site.name || site.id}`, at, { back: INK, front: "#fff" });
  }
  const hasRoom = sites.length < 150;
  for (const [site, at, mark] of sites) if (!mark && (site.name || hasRoom)) label(site.name || site.id, at);
  const weight = (it) => 2 * it.isOffPlan + it.isChosen;
  aircraft.sort((first, second) => weight(first) - weight(second)).forEach(drawAircraft);
}

export function keepDrawing(scene) {
  function frame() {
    requestAnimationFrame(frame);
    if (!map) return;
    if (!canvas.isConnected) byId("map").append(canvas);
    drawFrame(scene());
  }
  frame();
}
