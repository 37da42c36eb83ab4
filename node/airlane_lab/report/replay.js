// Aircraft are drawn on a canvas over the map, so that moving them never redraws the lanes.
const PLAY_MS = 60000;
const [map, slider, clock, button] = ["map", "time", "clock", "play"].map((id) =>
  document.getElementById(id),
);
const layer = map.parentNode.appendChild(document.createElement("canvas"));
layer.id = "aircraft";
layer.classList.add("overlay");
// Each in a layer of its own, or the browser would paint the map again at every frame.
for (const moving of [layer, slider.parentNode]) moving.style.willChange = "transform";
const pen = layer.getContext("2d");

const tracks = data.tracks.map((steps) => {
  const [times, east, north] = [1, data.stepsPerM, data.stepsPerM].map((unit, column) => {
    const values = new Float64Array(steps.length / 3);
    for (let at = 0, total = 0; at < values.length; at++) values[at] = (total += steps[3 * at + column]) / unit;
    return values;
  });
  return { times, east, north, fromMs: times[0], untilMs: times.at(-1) };
});
const endMs = tracks.reduce((last, track) => Math.max(last, track.untilMs), 1);
const airborne = (time) => tracks.filter(({ fromMs, untilMs }) => fromMs <= time && time < untilMs);

function position({ times, east, north }, time) {
  let next = 1;
  while (times[next] <= time) next++;
  const part = (time - times[next - 1]) / (times[next] - times[next - 1]);
  return [east, north].map((metres) => metres[next - 1] + part * (metres[next] - metres[next - 1]));
}

// The plot's area within the canvas, and one aircraft's picture, which is quicker to copy than to draw.
let area;
const dot = document.createElement("canvas");

function fit() {
  const [box, plot] = [layer, map.querySelector(".nsewdrag")].map((it) => it.getBoundingClientRect());
  const scale = devicePixelRatio;
  [layer.width, layer.height] = [box.width * scale, box.height * scale];
  area = [plot.left - box.left, plot.top - box.top, plot.width, plot.height].map((px) => px * scale);
  const radius = (Math.max(...counts) > 300 ? 2.8 : 4) * scale;
  dot.width = dot.height = 2 * Math.ceil(radius + scale);
  const brush = Object.assign(dot.getContext("2d"), { fillStyle: "#1c2733", strokeStyle: "#fff", lineWidth: scale });
  brush.arc(dot.width / 2, dot.width / 2, radius, 0, 2 * Math.PI);
  brush.fill();
  brush.stroke();
  draw();
}

function draw() {
  const time = slider.valueAsNumber;
  const { xaxis, yaxis } = map.layout;
  const [left, top, width, height] = area;
  const share = (metres, [low, high]) => (metres - low) / (high - low);
  const flying = airborne(time);
  pen.clearRect(0, 0, layer.width, layer.height);
  for (const track of flying) {
    const [east, north] = position(track, time);
    const [x, y] = [share(east, xaxis.range), share(north, yaxis.range)];
    if (x < 0 || x > 1 || y < 0 || y > 1) continue;
    pen.drawImage(dot, left + x * width - dot.width / 2, top + (1 - y) * height - dot.width / 2);
  }
  const stamp = new Date(data.zeroMs + time).toISOString().slice(0, 19).replace("T", " ");
  clock.value = `${stamp} UTC · ${flying.length} in the air`;
}

let frame = null;
function advance(last) {
  frame = requestAnimationFrame((now) => {
    slider.valueAsNumber += (now - (last ?? now)) * Math.max(endMs / PLAY_MS, 1);
    draw();
    if (slider.valueAsNumber >= endMs) toggle();
    else advance(now);
  });
}

function toggle() {
  if (frame === null) {
    if (slider.valueAsNumber >= endMs) slider.value = 0;
    advance(null);
  } else {
    cancelAnimationFrame(frame);
    frame = null;
  }
  button.textContent = frame === null ? "Play" : "Pause";
}

// Open on a busy moment.
const moments = Array.from({ length: 40 }, (_, step) => (endMs * step) / 40);
const counts = moments.map((time) => airborne(time).length);
slider.max = endMs;
slider.value = moments[counts.indexOf(Math.max(...counts))];
slider.addEventListener("input", draw);
button.addEventListener("click", toggle);
map.on("plotly_afterplot", fit);
map.on("plotly_relayout", fit);
fit();
