// Building the page. Strings only ever become text nodes, so users' words cannot become markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.startsWith("on")) node[name] = value;
    else if (name === "style") Object.assign(node.style, value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter(Boolean);
const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

// Changes a node's children in place, so that focus and a click under way survive an update.
export function show(parent, ...children) {
  const focused = document.activeElement;
  update(parent, present(children).map((it) => (typeof it === "string" ? new Text(it) : it)));
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

function update(parent, wanted) {
  const spare = new Map();
  for (const node of parent.childNodes) spare.set(keyOf(node), [...(spare.get(keyOf(node)) ?? []), node]);
  const nodes = wanted.map((fresh) => {
    const kept = spare.get(keyOf(fresh))?.shift();
    return kept ? copyInto(kept, fresh) : fresh;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function copyInto(kept, fresh) {
  if (kept instanceof Text) {
    if (kept.data !== fresh.data) kept.data = fresh.data;
    return kept;
  }
  for (const { name } of [...kept.attributes]) if (!fresh.hasAttribute(name)) kept.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (name === "style") kept.style.cssText = value;
    else if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  for (const name of ["onclick", "oninput"]) kept[name] = fresh[name];
  if (kept instanceof HTMLInputElement && kept.value !== fresh.value) kept.value = fresh.value;
  update(kept, [...fresh.childNodes]);
  return kept;
}

// Keyed by its label, so that a button never turns into another under the pointer. It is only
// marked as disabled, since one that truly is drops the keyboard's focus.
export const button = (label, onclick, { disabled, ...properties } = {}) =>
  el("button", { "data-key": label, onclick: disabled ? null : onclick, "aria-disabled": Boolean(disabled) && "true", ...properties }, label);

export function reset(...ids) {
  for (const field of ids.map(byId)) {
    field.value = field.defaultValue ?? field.querySelector("[selected]")?.value ?? "";
  }
}

// Facts with no value are left out.
export const factList = (facts) =>
  el("dl", {}, Object.entries(facts).map(([name, value]) => value && [el("dt", {}, name), el("dd", {}, value)]));

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Resolves to null for no, and otherwise to what was typed, as `reason`, if anything was asked for.
export function confirmed({ title, text, yes, wantsReason = false, asks = wantsReason && "Reason" }) {
  const dialog = byId("question");
  const reason = dialog.querySelector("input");
  byId("question-title").textContent = title;
  byId("question-text").textContent = text;
  byId("question-yes").textContent = yes;
  byId("question-reason").hidden = !asks;
  byId("question-reason").firstChild.data = `${asks} `;
  byId("question-yes").onclick = () => dialog.close("yes");
  byId("question-no").onclick = () => dialog.close("no");
  reason.value = dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes" ? { reason: reason.value } : null);
  });
}
