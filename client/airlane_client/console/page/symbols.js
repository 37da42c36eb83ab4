// The sky's symbols and labels. Each is drawn once and then copied, which is many times quicker.

import { colour } from "./map.js";

export const [INK, BLUE, ORANGE, GREY, BROWN, RED, GREEN] = ["ink", "blue", "orange", "grey", "brown", "red", "green"].map(colour);
export const LABEL_PX = 18;
const FONT = "500 11.5px system-ui, sans-serif";
const HEADINGS = 48;
const MOST_KEPT = 3000;
const ARROW = [[9, 0], [-7, 6.5], [-3.5, 0], [-7, -6.5]];
const WINGED = [[12, 0], [4, 2.5], [0, 11], [-3, 11], [-2, 2.5], [-10, 4.5], [-10, -4.5], [-2, -2.5], [-3, -11], [0, -11], [4, -2.5]];
const DIAMOND = [[12, 0], [0, 12], [-12, 0], [0, -12]];
const SQUARE = [[4, 4], [4, -4], [-4, -4], [-4, 4]];
const CROSS = [[2, 2], [6, 2], [6, -2], [2, -2], [2, -6], [-2, -6], [-2, -2], [-6, -2], [-6, 2], [-2, 2], [-2, 6], [2, 6]];
const kept = new Map();
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: FONT });

// `paint` draws about the picture's middle.
function picture(name, size, paint) {
  const key = `${devicePixelRatio} ${name}`;
  if (!kept.has(key)) {
    if (kept.size > MOST_KEPT) kept.clear();
    const [width, height] = size();
    const image = new OffscreenCanvas(Math.ceil(width * devicePixelRatio), Math.ceil(height * devicePixelRatio));
    const pen = image.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, image.width / 2, image.height / 2);
    paint(Object.assign(pen, { lineJoin: "round", lineWidth: 1.5 }), width);
    kept.set(key, { image: image.transferToImageBitmap(), width });
  }
  return kept.get(key);
}

function outline(pen, points, fillStyle, strokeStyle) {
  points.forEach((point) => pen.lineTo(...point));
  pen.closePath();
  Object.assign(pen, { fillStyle, strokeStyle }).fill();
  pen.stroke();
}

export const site = (fill, isSmall) =>
  picture(`site ${fill} ${isSmall}`, () => [12, 12], (pen) => {
    if (isSmall) pen.scale(0.5, 0.5);
    outline(pen, SQUARE, fill, INK);
  });

export const spot = () => picture("spot", () => [16, 16], (pen) => outline(pen, CROSS, GREEN, "#fff"));

export const dot = (isHollow) =>
  picture(`dot ${isHollow}`, () => [10, 10], (pen) => {
    Object.assign(pen, { fillStyle: isHollow ? "#fff" : BLUE, strokeStyle: isHollow ? GREY : "#fff", lineWidth: 1 }).arc(0, 0, 3.2, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  });

export const ring = (radiusPx, strokeStyle, lineWidth) =>
  picture(`ring ${radiusPx} ${strokeStyle}`, () => Array(2).fill(2 * Math.ceil(radiusPx + lineWidth)), (pen) => {
    Object.assign(pen, { strokeStyle, lineWidth }).arc(0, 0, radiusPx, 0, 2 * Math.PI);
    pen.stroke();
  });

export function arrow(angle, isStale) {
  const step = Math.round((angle * HEADINGS) / (2 * Math.PI));
  return picture(`arrow ${step} ${isStale}`, () => [22, 22], (pen) => {
    pen.rotate((step * 2 * Math.PI) / HEADINGS);
    outline(pen, ARROW, isStale ? "#fff" : BLUE, isStale ? GREY : "#fff");
  });
}

export function outsider(angle) {
  const step = Math.round((angle * HEADINGS) / (2 * Math.PI));
  return picture(`outsider ${step}`, () => [28, 28], (pen) => {
    pen.rotate((step * 2 * Math.PI) / HEADINGS);
    outline(pen, WINGED, RED, "#fff");
  });
}

export const offPlan = () =>
  picture("offPlan", () => [28, 28], (pen) => {
    outline(pen, DIAMOND, ORANGE, INK);
    pen.fillStyle = INK;
    pen.fillRect(-1.25, -6, 2.5, 7.5);
    pen.fillRect(-1.25, 3.5, 2.5, 2.5);
  });

export const label = (text, back, front) =>
  picture(`label ${back} ${text}`, () => [Math.ceil(ruler.measureText(text).width) + 8, LABEL_PX], (pen, width) => {
    Object.assign(pen, { fillStyle: back }).fillRect(-width / 2, -LABEL_PX / 2, width, LABEL_PX);
    Object.assign(pen, { fillStyle: front, font: FONT }).fillText(text, 4 - width / 2, 4);
  });
