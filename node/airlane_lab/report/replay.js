// Aircraft are drawn on a layer over the map, so that moving them never redraws the lanes.
const SVG = "http://www.w3.org/2000/svg";
const PLAY_MS = 60000;
const [map, slider, clock, button] = ["map", "time", "clock", "play"].map((id) =>
  document.getElementById(id),
);
const layer = map.parentNode.appendChild(document.createElementNS(SVG, "svg"));
layer.id = "aircraft";
layer.classList.add("overlay");
layer.setAttribute("fill", "#1c2733");
layer.setAttribute("stroke", "#fff");

for (const track of data.tracks) {
  let total = 0;
  track.times = track.stepsMs.map((step) => (total += step));
}
const endMs = data.tracks.reduce((last, track) => Math.max(last, track.times.at(-1)), 1);
const airborne = (time) => data.tracks.filter(({ times }) => times[0] <= time && time < times.at(-1));

function position({ times, via }, time) {
  const next = times.findIndex((passed) => passed > time);
  const part = (time - times[next - 1]) / (times[next] - times[next - 1]);
  const [from, to] = [data.points[via[next - 1]], data.points[via[next]]];
  return from.map((metres, axis) => metres + part * (to[axis] - metres));
}

function draw() {
  const time = slider.valueAsNumber;
  const { margin, xaxis, yaxis } = map.layout;
  const box = map.querySelector(".main-svg").getBoundingClientRect();
  const share = (metres, [low, high]) => (metres - low) / (high - low);
  const flying = airborne(time);
  const dots = document.createDocumentFragment();
  for (const track of flying) {
    const [east, north] = position(track, time);
    const [x, y] = [share(east, xaxis.range), share(north, yaxis.range)];
    if (x < 0 || x > 1 || y < 0 || y > 1) continue;
    const dot = dots.appendChild(document.createElementNS(SVG, "circle"));
    dot.setAttribute("cx", margin.l + x * (box.width - margin.l - margin.r));
    dot.setAttribute("cy", margin.t + (1 - y) * (box.height - margin.t - margin.b));
    dot.setAttribute("r", flying.length > 300 ? 2.6 : 4);
  }
  layer.replaceChildren(dots);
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
map.on("plotly_afterplot", draw);
map.on("plotly_relayout", draw);
draw();
