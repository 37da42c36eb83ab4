// A city's chart under its airways: where no connector may fly, and on flat ground the buildings.

const SHUT = 2 ** 15 - 1;
const [SHUT_RGBA, BUILT_RGBA] = [[150, 110, 110, 70], [120, 115, 100, 45]];
let drawn = null;

// network.proto gives the encoding.
async function unpacked(base64) {
  const bytes = Uint8Array.from(atob(base64), (it) => it.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const cells = new Int16Array(await new Response(stream).arrayBuffer());
  for (let at = 1; at < cells.length; at++) cells[at] += cells[at - 1];
  return cells;
}

// A federation's chart never changes, so it is drawn once.
export async function drawChart(map, { chart: { bounds, columns, rows, floor }, has_terrain }) {
  if (drawn === floor) return;
  drawn = floor;
  const floors = await unpacked(floor);
  const usual = has_terrain ? SHUT : floors.reduce((least, it) => Math.min(least, it), SHUT);
  const picture = new ImageData(columns, rows);
  floors.forEach((it, at) => {
    const fromTop = rows - 1 - Math.floor(at / columns);
    if (it === SHUT || it > usual) picture.data.set(it === SHUT ? SHUT_RGBA : BUILT_RGBA, 4 * (fromTop * columns + (at % columns)));
  });
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  L.imageOverlay(canvas.toDataURL(), bounds, { pane: "tilePane", className: "chart", zIndex: 2 }).addTo(map);
}
