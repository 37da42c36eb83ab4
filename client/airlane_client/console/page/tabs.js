// The side panel's tabs.

import { byId, el, show } from "./dom.js";
import { changed } from "./link.js";

for (const node of document.querySelectorAll(".operator, .administrator, .emergency")) {
  if (!node.classList.contains(document.body.dataset.role)) node.remove();
}
const panels = [...document.querySelectorAll("[role=tabpanel]")];
export let tab = (document.body.dataset.tab = panels[0].id);

export function openTab(id) {
  tab = document.body.dataset.tab = id;
  changed("tab");
}

export function showTabs(counts) {
  for (const panel of panels) panel.hidden = panel.id !== tab;
  show(
    byId("tabs"),
    panels.map(({ id, dataset }) =>
      el(
        "button",
        { role: "tab", "aria-selected": String(id === tab), "aria-controls": id, tabindex: id === tab ? 0 : -1, onclick: () => openTab(id) },
        dataset.title,
        counts[id] > 0 && el("span", { class: "count" }, String(counts[id])),
      ),
    ),
  );
}

byId("tabs").onkeydown = ({ key }) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
  if (!step) return;
  const index = (panels.findIndex((it) => it.id === tab) + step + panels.length) % panels.length;
  openTab(panels[index].id);
  byId("tabs").children[index].focus();
};
