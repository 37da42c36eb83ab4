// The board: a row for each aircraft, with its flights along a line of time and what they need.

import { pendingBadge, pendingFor } from "./changes.js";
import { button, byId, counted, el, show } from "./dom.js";
import * as flights from "./flights.js";
import { changed, known, onChange, S, spanOf, timeOf } from "./link.js";
import { siteName } from "./map.js";
import { remediesFor } from "./remedies.js";
import { tab } from "./tabs.js";

const PAGE_ROWS = 40;
const [MINUTE_US, HOUR_US] = [60 * S, 3600 * S];
const TICKS_US = [10, 15, 30, 60, 120, 180, 360].map((it) => it * MINUTE_US);
const MOST_TICKS = 8;
// A stay is drawn if the whole line is at most this many times as long.
const FINEST = 400;
const NEWS = ["flights", "ended", "aircraft"];
// A large fleet's news never stops, so the board rests this many times as long as it took to draw.
const REST = 5;
// The most pressing first.
const STANDINGS = { late: "!", displaced: "◌", waiting: "◌", due: "▸" };
const RANKS = Object.keys(STANDINGS);
const collator = new Intl.Collator("en", { numeric: true });
const list = byId("board-rows");
let fleet = null;
let shownKeys = [];
let pageNumber = 0;
let restsUntilMs = 0;
let hooks;

// `choose` opens a flight's details, and `activate` gives the button that clears it.
export const connect = (given) => (hooks = given);

// A flight that names no aircraft has a row of its own, for as long as it needs something.
function gathered() {
  const rows = new Map();
  function rowOf(operator, name, id) {
    const folded = flights.foldedName(name);
    const key = folded ? `${operator}\n${folded}` : id;
    if (!rows.has(key)) rows.set(key, { key, operator, name: folded ? name : "", open: [], ended: [] });
    return rows.get(key);
  }
  for (const it of known.aircraft.values()) rowOf(it.operator, it.name).registered = it;
  for (const it of known.flights.values()) if (!flights.isOver(it)) rowOf(it.operator, it.aircraft, it.id).open.push(it);
  for (const [id, it] of known.ended) rowOf(it.operator, it.aircraft, id).ended.push(it);
  for (const row of rows.values()) row.open.sort((first, second) => first.launch_us - second.launch_us);
  return [...rows.values()].sort((first, second) => collator.compare(first.name, second.name));
}

const rankOf = (flight) => RANKS.indexOf(flights.standingOf(flight));

// With its flights that need something, the most pressing first.
function judged(row) {
  const needy = row.open.filter(flights.standingOf).sort((first, second) => rankOf(first) - rankOf(second));
  return { ...row, needy, rank: needy.length ? rankOf(needy[0]) : RANKS.length };
}

function periodOf(rows, now) {
  let [startUs, endUs] = [now - 10 * MINUTE_US, now + 30 * MINUTE_US];
  for (const flight of byId("board-span").value === "day" ? rows.flatMap((it) => [...it.open, ...it.ended]) : []) {
    startUs = Math.min(startUs, Math.max(flight.launch_us, now - 12 * HOUR_US));
    endUs = Math.max(endUs, Math.min(flight.land_us ?? flight.offered_launch_us ?? flight.launch_us, now + 24 * HOUR_US));
  }
  const tickUs = TICKS_US.find((it) => (endUs - startUs) / it <= MOST_TICKS) ?? TICKS_US.at(-1);
  [startUs, endUs] = [Math.floor(startUs / tickUs) * tickUs, Math.ceil(endUs / tickUs) * tickUs];
  const percent = (timeUs) => (100 * (Math.min(Math.max(timeUs, startUs), endUs) - startUs)) / (endUs - startUs);
  const across = (fromUs, untilUs = fromUs) =>
    untilUs >= startUs && fromUs <= endUs && { left: `${percent(fromUs).toFixed(2)}%`, width: `${(percent(untilUs) - percent(fromUs)).toFixed(2)}%` };
  const ticksUs = Array.from({ length: (endUs - startUs) / tickUs - 1 }, (_, at) => startUs + (at + 1) * tickUs);
  return { across, ticksUs, finestUs: (endUs - startUs) / FINEST };
}

function timesOf(flight) {
  if (!flight.land_us) return `wanted for ${timeOf(flight.launch_us)}`;
  return `${timeOf(flight.launch_us)} to ${timeOf(flight.land_us)}`;
}

function line({ open, ended }, { across, ticksUs, finestUs }, now) {
  const mark = (kind, style, properties) => style && el("span", { class: kind, style, ...properties });
  const bars = (flight) => {
    const kind = flights.standingOf(flight) ?? flight.state;
    const properties = { title: `${flights.tripOf(flight)}, ${timesOf(flight)}: ${kind}`, onclick: () => hooks.choose(flight.id) };
    return [
      mark(`bar ${kind}`, across(flight.launch_us, flight.land_us ?? undefined), properties),
      flight.stops.map((it) => it.leave_us - it.arrive_us >= finestUs && mark("stay", across(it.arrive_us, it.leave_us))),
      flight.offered_launch_us && mark("bar offered", across(flight.offered_launch_us), properties),
    ];
  };
  return el(
    "div",
    { class: "day", role: "img", "aria-label": `${counted(open.length, "flight")} to fly, ${ended.length} ended` },
    ticksUs.map((it) => mark("tick", across(it))),
    ended.map((it) => mark("bar ended", across(it.launch_us, it.land_us), { title: `${timesOf(it)}: ended` })),
    open.map(bars),
    mark("now", across(now)),
  );
}

function whereOf({ registered, open }, now) {
  if (open.some((it) => flights.isCleared(it) && it.launch_us <= now && !flights.standingOf(it))) return "flying";
  if (!registered) return "not registered";
  return registered.site_now ? `at ${siteName(registered.site_now)}` : "";
}

function needOf(flight, others, now) {
  const standing = flights.standingOf(flight);
  const words = {
    late: `by ${spanOf(now - flight.launch_us)}`,
    due: `in ${spanOf(flight.launch_us - now)}`,
  }[standing];
  const badge = el("span", { class: `badge ${standing}` }, el("span", { "aria-hidden": "true" }, `${STANDINGS[standing]} `), standing);
  return [
    el(
      "p",
      {},
      pendingFor(flight.id).length ? pendingBadge() : badge,
      ` ${words ?? `wanted at ${timeOf(flight.launch_us)}`} · ${flights.tripOf(flight)}${others ? ` · and ${others} more` : ""}`,
    ),
    el("div", { class: "actions", "data-key": flight.id }, standing === "due" && hooks.activate(flight), remediesFor(flight)),
  ];
}

function rowFor(row, period, now) {
  const flight = row.needy[0] ?? row.open[0];
  const name = row.name || (flight ? flights.nameOf(flight) : "No name");
  const next = flight ? `${flights.isOffPlan(flight) ? `${flight.state}, ` : ""}${flights.whenOf(flight)} · ${flights.tripOf(flight)}` : "Nothing booked";
  return el(
    "li",
    { "data-key": row.key, role: "group", "aria-label": name },
    el(
      "div",
      { class: "who" },
      flight ? button(name, () => hooks.choose(flight.id), { class: "plain" }) : el("strong", {}, name),
      el("p", { class: "hint" }, [row.operator, whereOf(row, now)].filter(Boolean).join(" · ")),
    ),
    line(row, period, now),
    el("div", { class: "need" }, row.needy.length ? needOf(flight, row.needy.length - 1, now) : el("p", { class: "hint" }, next)),
  );
}

function matches(row, words) {
  const sites = [siteName(row.registered?.site_now), ...row.open.map(flights.tripOf)];
  const text = [row.name, row.operator, ...sites, ...row.needy.map(flights.standingOf)].join(" ").toLowerCase();
  return words.every((word) => text.includes(word));
}

// A remedy takes one click, so no row moves while the pointer or the focus is among them.
function heldStill(wanted, all) {
  if (!list.matches(":hover, :has(:focus-visible)")) return wanted;
  const byKey = new Map(all.map((it) => [it.key, it]));
  const kept = shownKeys.map((key) => byKey.get(key)).filter(Boolean);
  return [...kept, ...wanted.filter((it) => !shownKeys.includes(it.key))].slice(0, 2 * PAGE_ROWS);
}

function turnTo(number) {
  [pageNumber, shownKeys] = [number, []];
  byId("board").scrollTop = 0;
  changed();
}

function showBoard() {
  const [now, words] = [flights.shownUs(), byId("board-search").value.toLowerCase().split(/\s+/).filter(Boolean)];
  const all = (fleet ??= gathered()).map(judged);
  const listed = all.filter((it) => it.name || it.needy.length);
  const found = listed.filter((it) => !words.length || matches(it, words));
  found.sort((first, second) => first.rank - second.rank || (first.needy[0]?.launch_us ?? 0) - (second.needy[0]?.launch_us ?? 0));
  pageNumber = Math.max(Math.min(pageNumber, Math.ceil(found.length / PAGE_ROWS) - 1), 0);
  const [first, last] = [pageNumber * PAGE_ROWS, Math.min((pageNumber + 1) * PAGE_ROWS, found.length)];
  const rows = heldStill(found.slice(first, last), all);
  shownKeys = rows.map((it) => it.key);
  const isHeld = found.slice(first, last).some((it, at) => it.key !== shownKeys[at]);
  show(byId("board-note"), isHeld ? "Order held while in use" : "Times are UTC");
  const period = periodOf(rows, now);
  const standings = listed.flatMap((it) => it.needy.map(flights.standingOf));
  const tallies = RANKS.map((name) => [standings.filter((it) => it === name).length, name]).filter(([count]) => count);
  show(byId("board-tally"), [`${listed.length.toLocaleString("en")} aircraft`, ...tallies.map((it) => it.join(" "))].join(" · "));
  show(byId("board-times"), period.ticksUs.map((it) => el("span", { style: { left: period.across(it).left } }, timeOf(it).slice(-8, -3))));
  const none = words.length ? "No aircraft matches." : "No aircraft yet. Name one in a booking, or run airlane aircraft set.";
  const focusedRow = document.activeElement?.closest("#board-rows > li");
  show(list, rows.map((it) => rowFor(it, period, now)), !rows.length && el("li", { class: "empty" }, none));
  // A remedy's button goes once it has worked. The keyboard stays in its row.
  if (focusedRow && document.activeElement === document.body) focusedRow.querySelector(".who button")?.focus({ preventScroll: true });
  show(
    byId("board-pages"),
    found.length > PAGE_ROWS && [
      el("span", { class: "hint" }, `${first + 1} to ${last}`),
      button("Previous", () => turnTo(pageNumber - 1), { disabled: !first }),
      button("Next", () => turnTo(pageNumber + 1), { disabled: last === found.length }),
    ],
  );
}

byId("board-search").oninput = () => turnTo(0);
byId("board-span").onchange = () => changed();
onChange((names) => {
  const isNews = NEWS.some((it) => names.has(it));
  if (isNews) fleet = null;
  // What is passed over here is drawn at the page's next tick.
  const beganMs = performance.now();
  const canWait = !names.has("tab") && (isNews ? beganMs < restsUntilMs : names.has("positions"));
  if (tab !== "board" || canWait) return;
  showBoard();
  restsUntilMs = performance.now() + REST * (performance.now() - beganMs);
});
