// The line of launch times: what is free, what time it is now, and the time that is chosen.

import { el } from "./dom.js";
import { nowUs, S, spanOf, timeOf } from "./link.js";

// The free time nearest to the one wanted, on the side that the slider is moving to.
function slid(windows, fromUs, wantedUs) {
  const free = windows.map(([startUs, endUs]) => Math.min(Math.max(wantedUs, startUs), endUs));
  const onward = wantedUs > fromUs ? free.find((it) => it >= wantedUs) : free.findLast((it) => it <= wantedUs);
  return onward ?? (wantedUs > fromUs ? free.at(-1) : free[0]);
}

// `ownUs` is the launch that a flight holds while it is being moved.
export function timeLine({ start_us, end_us, windows, askedUs }, { chosenUs, ownUs, onChoose }) {
  // It reaches back to the present, unless that would leave the period less than half of it.
  const firstUs = start_us - askedUs <= end_us - start_us ? Math.min(askedUs, start_us) : start_us;
  const percent = (lengthUs) => `${(100 * lengthUs) / (end_us - firstUs)}%`;
  const across = (startUs, endUs) => ({ left: percent(startUs - firstUs), width: percent(endUs - startUs) });
  const mark = (kind, timeUs, words) =>
    timeUs >= firstUs &&
    timeUs <= end_us &&
    el(
      "span",
      { class: `${kind}${timeUs > (firstUs + end_us) / 2 ? " late" : ""}`, "data-key": kind, style: { left: percent(timeUs - firstUs) } },
      words && el("span", {}, words),
    );
  const now = nowUs();
  // Three times that each carry a date would not fit.
  const labels = [firstUs, (firstUs + end_us) / 2, end_us].map((it) => timeOf(it));
  if (labels[1].includes(" ")) labels.splice(1, 1);
  return el(
    "div",
    { "data-key": "line" },
    el(
      "div",
      { class: "time-line" },
      windows.map((it) => el("span", { class: "free", style: across(...it) })),
      el("span", { class: "unasked", "data-key": "unasked", style: across(firstUs, Math.min(Math.max(start_us, now), end_us)) }),
      now < firstUs ? mark("now far", firstUs, `◂ now is ${spanOf(firstUs - now)} earlier`) : mark("now", now, "now"),
      mark("own", ownUs, "its slot"),
      mark("needle", chosenUs),
      chosenUs &&
        el("input", {
          type: "range",
          min: 0,
          max: (end_us - start_us) / S,
          value: Math.round((chosenUs - start_us) / S),
          style: across(start_us, end_us),
          "aria-label": "Launch time",
          "aria-valuetext": timeOf(chosenUs),
          oninput: ({ target }) => onChoose(slid(windows, chosenUs, start_us + target.value * S)),
        }),
    ),
    el("div", { class: "line hint" }, labels.map((it) => el("span", {}, it))),
  );
}
