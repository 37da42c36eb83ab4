// An administrator's view: members, lane load, alarms and proposals.

import { detailsOf, revealBlock, titleOf } from "./blocks.js";
import { act, mayChange, pendingBadge, pendingFor } from "./changes.js";
import * as closing from "./closing.js";
import { delayList } from "./delays.js";
import { button, byId, confirmed, counted, el, show } from "./dom.js";
import { currentBlocks, known, onChange, timeOf } from "./link.js";
import { chained, draw, linesOf, reveal, siteName, siteOf, stroke } from "./map.js";
import { openTab, tab } from "./tabs.js";

// The least flights in each class of load, with its shade and width.
const LOADS = [[1, "light", 2.5], [3, "blue", 3.5], [10, "ink", 5.5]];
let chosenId = null;

const members = () => known.state.get("status")?.members ?? [];
const load = () => known.state.get("load") ?? [];
const chosen = () => (tab === "proposals" && (known.proposals.get(chosenId) ?? [...known.proposals.values()][0])) || null;

function faultsOf(member) {
  const last = member.followed_us ? `It was last heard at ${timeOf(member.followed_us)}.` : "It has not called since the authority started.";
  return [
    !member.connected && ["is not connected.", last],
    member.is_forked && ["holds a history that the log has lost.", "Its flights may conflict with others."],
    member.clock_skew_s && ["has a wrong clock.", `It is ${Math.abs(member.clock_skew_s)} s ${member.clock_skew_s > 0 ? "ahead" : "behind"}.`],
    member.probes_left !== null && member.probes_left < 1 && ["has spent its probes.", "It cannot book."],
    ...member.alarms.map((it) => [`raised alarm ${it.id}.`, it.message]),
  ].filter(Boolean);
}

export function warnings() {
  const held = known.state.get("status")?.held;
  const atRisk = currentBlocks().filter((it) => !["closure", "traffic", "emergency"].includes(it.kind) && !it.superseded);
  const landings = currentBlocks().filter((it) => it.kind === "emergency");
  return [
    ...(held ? [{ key: "held", title: "The authority takes no writes.", text: held, isDanger: true }] : []),
    ...landings.map((it) => ({
      key: it.id,
      title: "An aircraft is making an emergency landing.",
      text: `It has right of way until ${timeOf(it.period.end_us)}, and flights in its way have been warned.`,
      isDanger: true,
      show: () => revealBlock(it),
    })),
    ...atRisk.map((it) => ({
      key: it.id,
      title: "An aircraft is off its plan.",
      text: `The lanes round it and ahead of it have been blocked since ${timeOf(it.period.start_us)}.`,
      live: it.where && `They begin ${it.where}.`,
      isDanger: true,
      show: () => revealBlock(it),
    })),
    ...members().flatMap((member) =>
      faultsOf(member).map(([what, text]) => ({ key: member.name + what, title: `${member.name} ${what}`, text, isDanger: true })),
    ),
  ];
}

export const summary = () =>
  el("span", {}, `${members().filter((it) => it.connected).length} of ${counted(members().length, "member")} connected`);
export const counts = () => ({ proposals: known.proposals.size });
export const { listen } = closing;

export function scene() {
  const proposal = chosen();
  if (!proposal) return {};
  const marks = [...proposal.sites.map((it) => [it.id, "New"]), ...proposal.remove_sites.map((id) => [id, "Removed"])];
  return { extraSites: proposal.sites, markedSites: new Map([...proposal.stranded_sites.map((id) => [id, "Cut off"]), ...marks]) };
}

export function blockActions(block) {
  const text =
    {
      closure: "Flights can be booked there at once.",
      traffic: "Drones will no longer keep clear of this traffic, unless its source reports it again.",
      emergency: "Other flights will no longer give way to it. Lift this only if you know that it is down.",
    }[block.kind] ?? "An aircraft may still be in these lanes. Lift this only if you know that it is not.";
  async function lift() {
    if (await confirmed({ title: "Lift this block?", text: `${titleOf(block)}. ${detailsOf(block)} ${text}`, yes: "Lift the block" })) {
      await act("reopen", { id: block.id }, { subject: block.id, doing: "Lifting the block", describe: () => "The block is lifted." });
    }
  }
  return [button("Lift…", lift, { disabled: !mayChange(block.id) }), pendingFor(block.id).length > 0 && pendingBadge()];
}

function showFederation() {
  const card = (member) => {
    const faults = faultsOf(member);
    const facts = [member.priority && "May book priority flights.", member.probes_left !== null && `${counted(member.probes_left, "probe")} left.`];
    const [state, words] = faults.length ? ["nonconforming", member.connected ? "◆ needs a look" : "◆ away"] : ["activated", "● healthy"];
    return el(
      "li",
      { class: "card", "data-key": member.name },
      el("div", { class: "line" }, el("h3", {}, member.name), el("span", { class: `badge ${state}` }, words)),
      faults.map(([what, text]) => el("p", {}, `It ${what} ${text}`)),
      facts.some(Boolean) && el("p", { class: "hint" }, facts.filter(Boolean).join(" ")),
    );
  };
  const busiest = known.state.get("busiest") ?? [];
  const row = ({ lane, where, flights }) =>
    el(
      "li",
      { "data-key": lane },
      el(
        "button",
        { onclick: () => reveal(linesOf([lane]).flat()) },
        el("span", { class: "line" }, el("strong", {}, `Lane ${where}`), el("span", {}, counted(flights, "flight"))),
        el("span", { class: "hint" }, lane),
      ),
    );
  show(
    byId("federation"),
    el("h2", {}, "Members"),
    el("ul", { "data-key": "members" }, members().map(card)),
    delayList(),
    el("h2", {}, "Busiest lanes in the next 10 minutes"),
    el("ul", { class: "rows" }, busiest.map(row), !busiest.length && el("li", { class: "empty" }, "Nothing is booked.")),
  );
}

function revealProposal(proposal) {
  chosenId = proposal.id;
  openTab("proposals");
  const sites = [...proposal.sites, ...proposal.remove_sites.map(siteOf).filter(Boolean)];
  reveal([...proposal.lanes.flat(), ...linesOf(proposal.remove_lanes).flat(), ...sites.map((it) => it.place)]);
}

function changeIn({ lanes, sites, remove_lanes, remove_sites, stranded_sites }) {
  return [
    lanes.length && `Adds ${counted(lanes.length, "lane")}, drawn in solid blue.`,
    sites.length && `Adds the site ${sites.map((it) => it.name || it.id).join(", ")}.`,
    remove_lanes.length && `Removes ${counted(remove_lanes.length, "lane")}, drawn in dashed black.`,
    remove_sites.length && `Removes the site ${remove_sites.map(siteName).join(", ")}.`,
    stranded_sites.length && `Cuts off ${stranded_sites.map(siteName).join(", ")}.`,
  ].filter(Boolean).join(" ");
}

function doubtAbout({ misfit, is_overtaken }) {
  if (misfit) return `Overtaken by a later change, and cannot be approved: ${misfit}.`;
  return is_overtaken ? "Overtaken: the network has changed since this was proven. Approval proves it again, and may fail." : "";
}

async function decide(proposal, approve) {
  revealProposal(proposal);
  const verb = approve ? "Approve" : "Reject";
  const title = `${verb} the proposal from ${proposal.uss}?`;
  const answer = await confirmed({ title, text: `${changeIn(proposal)} ${doubtAbout(proposal)}`, yes: `${verb} the proposal`, wantsReason: true });
  const describe = (it) => (approve ? `Approved; the network is now version ${it.network_version}.` : "Rejected.");
  const doing = approve ? "Proving the change again, which can take minutes" : "Rejecting the proposal";
  if (answer) await act("decide", { id: proposal.id, approve, reason: answer.reason }, { subject: proposal.id, doing, describe });
}

function showProposals() {
  const cards = [...known.proposals.values()].map((proposal) =>
    el(
      "li",
      { class: proposal === chosen() ? "card chosen" : "card", "data-key": proposal.id },
      el("div", { class: "line" }, el("h3", {}, `From ${proposal.uss}`), pendingFor(proposal.id).length > 0 && pendingBadge()),
      el("p", {}, changeIn(proposal)),
      doubtAbout(proposal) && el("p", { class: "problem" }, doubtAbout(proposal)),
      el(
        "div",
        { class: "actions", "data-key": "actions" },
        button("Show", () => revealProposal(proposal)),
        button("Approve…", () => decide(proposal, true), { class: !proposal.is_overtaken && "primary", disabled: proposal.misfit || !mayChange(proposal.id) }),
        button("Reject…", () => decide(proposal, false), { disabled: !mayChange(proposal.id) }),
      ),
    ),
  );
  show(byId("proposals"), cards.length ? el("ul", {}, cards) : el("p", { class: "empty" }, "No proposal is waiting."));
}

function draftShapes() {
  if (tab === "closures") return closing.draftShapes();
  const proposal = chosen();
  if (!proposal) return [];
  return [
    stroke(chained(linesOf(proposal.remove_lanes)), "ink", 5, { dashArray: "4 5", lineCap: "butt" }),
    stroke(chained(proposal.lanes), "blue", 6),
  ];
}

function loadShapes() {
  return LOADS.map(([least, shade, weight], index) => {
    const ids = load().filter(([, it]) => it >= least && it < (LOADS[index + 1]?.[0] ?? Infinity));
    return stroke(chained(linesOf(ids.map(([lane]) => lane))), shade, weight);
  });
}

onChange((names) => {
  const isAny = (...wanted) => wanted.some((name) => names.has(name));
  // Load is hidden under a proposal, whose colours it shares.
  if (isAny("load", "map", "tab", "proposals")) draw("load", chosen() ? [] : loadShapes());
  if (isAny("draft", "map", "tab", "proposals")) draw("draft", draftShapes());
  if (tab === "federation") showFederation();
  if (tab === "proposals") showProposals();
});
