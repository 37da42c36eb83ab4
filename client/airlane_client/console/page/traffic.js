// Aircraft that are not the federation's, and the alarms about those who report them.

import { currentBlocks, known, nowUs, timeOf } from "./link.js";

export function heightOf({ height_m, height_spread_m }) {
  return height_spread_m ? `${height_m} ± ${height_spread_m} m` : `${height_m} m`;
}

// Each is drawn where its prediction has it now.
export const tracks = () =>
  currentBlocks()
    .filter((it) => it.track)
    .map(({ track, period, reason }) => {
      const [start, end] = track.line;
      const part = Math.max(nowUs() - period.start_us, 0) / (period.end_us - period.start_us);
      const place = start.map((it, axis) => it + part * (end[axis] - it));
      return { place, end, separationM: track.separation_m, words: `${reason} · ${heightOf(track)}` };
    });

export const sourceWarnings = () =>
  (known.state.get("sources") ?? []).flatMap(({ name, is_member, silent_since_us, flooded_since_us }) => {
    const alarm = (what, text) => ({ key: `${is_member} ${name} ${what}`, title: `The traffic ${is_member ? "from" : "feed"} ${name} ${what}.`, text, isDanger: true, isUrgent: true });
    if (silent_since_us) return alarm("is silent", `It was last heard at ${timeOf(silent_since_us)}. Other aircraft may be missing from the map, and are not avoided.`);
    if (flooded_since_us) return alarm("is flooded", `Since ${timeOf(flooded_since_us)}, only its most threatening targets are avoided.`);
    return [];
  });
