// The frame of the page: who, when, whether it is live, and the warnings. A role does the rest.

import { showBlocks } from "./blocks.js";
import { button, byId, counted, el, show } from "./dom.js";
import { attach, changed, currentBlocks, isReadOnly, known, loss, nowUs, onChange, timeOf } from "./link.js";
import { map } from "./map.js";
import { keepDrawing } from "./sky.js";
import { showTabs, tab } from "./tabs.js";
import { sourceWarnings } from "./traffic.js";

const role = await import(`./${document.body.dataset.role}.js`);
const dismissed = new Set();
const FEW_WARNINGS = 2;
let showsAllWarnings = false;
let isListening = false;

function showLink() {
  const lost = loss();
  document.body.classList.toggle("stale", Boolean(lost));
  show(byId("link"), lost ? "✕ Stale" : known.state.has("link") ? "● Live" : "Connecting");
  byId("lost").hidden = !lost;
  if (!lost) return;
  const since = lost.heardUs ? `What you see is stale, from ${timeOf(lost.heardUs)}.` : "";
  show(
    byId("lost"),
    el("strong", {}, `The ${lost.what} is lost. ${since} `),
    `Trying again (${lost.why}).`,
  );
}

const urgencyOf = (warning) => Boolean(warning.isDanger) + Boolean(warning.isUrgent);

// A danger cannot be dismissed: it goes when its cause does. Few are shown, as they cover the map.
function showWarnings() {
  const warnings = [...role.warnings(), ...sourceWarnings()]
    .filter((it) => it.isDanger || !dismissed.has(it.key + it.text))
    .sort((first, second) => urgencyOf(second) - urgencyOf(first));
  const more = warnings.length - FEW_WARNINGS;
  showsAllWarnings &&= more > 0;
  function toggle() {
    showsAllWarnings = !showsAllWarnings;
    changed();
  }
  const dismiss = ({ key, text }) => dismissed.add(key + text) && changed();
  show(
    byId("warnings"),
    warnings.slice(0, showsAllWarnings ? 500 : FEW_WARNINGS).map((it) =>
      el(
        "li",
        { class: it.isDanger ? "danger" : "caution", "data-key": it.key },
        el("span", { class: "sign", "aria-hidden": "true" }, it.isDanger ? "!" : "i"),
        el(
          "span",
          { class: "words" },
          el("strong", {}, it.title),
          ` ${it.text} `,
          it.live && el("strong", { "data-key": "live", "aria-hidden": "true" }, it.live), // too busy to be read out
        ),
        it.action,
        it.show && button("Show", it.show),
        !it.isDanger && button("Dismiss", () => dismiss(it)),
      ),
    ),
    more > 0 &&
      el(
        "li",
        { class: "more" },
        button(showsAllWarnings ? "Show fewer" : counted(more, "more warning"), toggle, { "data-key": "more" }),
      ),
  );
  return warnings.length;
}

onChange(() => {
  const status = known.state.get("status");
  showLink();
  const count = showWarnings();
  const flags = `${loss() ? "STALE · " : ""}${count ? `(${count}) ` : ""}`;
  document.title = `${flags}${status?.name ?? "Console"} · airlane`;
  show(byId("who"), [status?.name, known.state.get("rights")?.operator].filter(Boolean).join(" · "));
  byId("read-only").hidden = !isReadOnly();
  show(byId("summary"), role.summary(), count > 0 && el("b", {}, `${count} to look at`));
  show(byId("clock"), `${timeOf(nowUs())} UTC`);
  showTabs({ blocks: currentBlocks().length, ...role.counts() });
  if (tab === "blocks") showBlocks(role.blockActions);
  if (map && !isListening) {
    isListening = true;
    role.listen();
    document.body.dataset.ready = "";
  }
});

setInterval(changed, 1000);
keepDrawing(role.scene);
attach();
