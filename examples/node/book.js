// Books a flight, verifies its reservation, cancels it, and watches both changes arrive.
//
//   npm ci && node book.js PROFILE FROM TO

import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { connect, verifiedReservation } from "./protocol.js";

const [path, from_site = "s1", to_site = "s16"] = process.argv.slice(2);
if (!path) {
  console.error("usage: node book.js PROFILE [FROM TO]");
  process.exit(2);
}
const profile = JSON.parse(readFileSync(path, "utf8"));
const node = connect(profile);
const call = (method, request) => promisify(node[method]).call(node, request, { deadline: Date.now() + 30_000 });

const watch = node.WatchFlights({}).on("error", () => {}); // the iterator throws it
const updates = watch[Symbol.asyncIterator]();

async function watchUntil(id, state) {
  for (;;) {
    const { value } = await updates.next();
    if (value.flights.some((it) => it.id === id && it.state === state)) return console.log(`watched ${state}`);
  }
}

try {
  await updates.next(); // the first comes at once, and from then on nothing is missed
  const start_us = (Date.now() + 600_000) * 1000;
  const trip = { from_site, to_site, speed_mps: 15, window: { start_us, end_us: start_us + 600e6 } };
  // After UNAVAILABLE or DEADLINE_EXCEEDED, send this same request again.
  const [flight] = (await call("Reserve", { trips: [trip], idempotency_key: randomUUID(), network_format: 3 })).flights;
  const { legs } = verifiedReservation(flight, profile.trust);
  console.log(`verified ${flight.id}: ${legs.lane.length} legs from ${new Date(legs.entry_us[0] / 1000).toISOString()}`);
  await watchUntil(flight.id, "FLIGHT_STATE_ACCEPTED");
  await call("Cancel", { id: flight.id, version: flight.version });
  await watchUntil(flight.id, "FLIGHT_STATE_CANCELLED");
} catch (error) {
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
} finally {
  watch.cancel();
  node.close();
}
