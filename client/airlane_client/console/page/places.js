// A stop's place as text: a site's id or name, or a position as the node reads one.

import { known } from "./link.js";
import { siteOf } from "./map.js";

const POSITION = /^\s*([+-]?\d+(?:\.\d+)?)\s*[,; ]\s*([+-]?\d+(?:\.\d+)?)\s*$/;
const network = () => known.state.get("map");
const sitesNamed = (text) => network().sites.filter((it) => it.name && it.name.toLowerCase() === text.trim().toLowerCase());

export const siteIn = (text) => siteOf(text) ?? sitesNamed(text)[0];
export const siteText = ({ id, name }) => (name && sitesNamed(name).length === 1 ? name : id);

// With no origin, a position is metres east and north.
export function pointText(latlng) {
  if (!network().has_origin) return `${latlng.lng.toFixed(1)},${latlng.lat.toFixed(1)}`;
  const { lat, lng } = latlng.wrap();
  return `${lat.toFixed(6)},${lng.toFixed(6)}`;
}

// Where the map shows it, if it is a position in decimal degrees.
export function pointIn(text) {
  const [first, second] = POSITION.exec(text.replace(/[()]/g, "").replaceAll("−", "-"))?.slice(1).map(Number) ?? [];
  if (first === undefined || siteIn(text)) return null;
  if (!network().has_origin) return [second, first];
  if (Math.abs(first) > 90) return null;
  // The map's longitudes run on past 180°.
  const nearDeg = network().lanes[0]?.[1][1] ?? second;
  return [first, second + 360 * Math.round((nearDeg - second) / 360)];
}
