// The recent hit ratios, from the differences between readings of the counters.

import { delivered } from "./figures.js";
import { find, percent, ratio, write } from "./page.js";

/**
 * @typedef {import("./figures.js").Stats} Stats
 * @typedef {{seconds: number, stats: Stats, bytes: number | null, starts: number | null}} Reading
 */

/** Each point is the ratio over this long. */
const WINDOW_SECONDS = 10;
const MAX_MINUTES = 5;
/** How much later than its uptime was read an answer may arrive. */
const LATENESS_SECONDS = 15;
/** The chart's viewBox. */
const [WIDTH, HEIGHT] = [1000, 100];

/** @type {Reading[]} Oldest first, and no older than `MAX_MINUTES`. */
let readings = [];

/**
 * Adds a reading to the chart, which begins anew if the daemon has.
 * @param {Stats} stats
 * @param {number} seconds The time of the reading on a steady clock.
 * @returns {{restarted: boolean, bytesPerSecond: number | null}}
 */
export function record(stats, seconds) {
  const last = readings.at(-1);
  const restarted = last !== undefined && hasRestarted(last, stats, seconds);
  readings = restarted ? [] : readings.filter((old) => seconds - old.seconds <= MAX_MINUTES * 60);
  const base = readings.find((old) => seconds - old.seconds <= WINDOW_SECONDS);
  const before = base?.stats ?? stats;
  const bytes = delivered(stats) - delivered(before);
  readings.push({
    seconds,
    stats,
    bytes: ratio(stats.delivered_bytes.cache - before.delivered_bytes.cache, bytes),
    starts: ratio(stats.start_hits - before.start_hits, stats.starts - before.starts),
  });
  draw(seconds);
  return { restarted, bytesPerSecond: base ? bytes / (seconds - base.seconds) : null };
}

/**
 * After a long gap a new daemon's counters may have passed the old ones, but not its uptime.
 * @param {Reading} last
 * @param {Stats} stats
 * @param {number} seconds
 */
function hasRestarted(last, stats, seconds) {
  const leastGain = Math.max(0, seconds - last.seconds - LATENESS_SECONDS);
  return stats.uptime_seconds < last.stats.uptime_seconds + leastGain || delivered(stats) < delivered(last.stats);
}

/** @param {number} now */
function draw(now) {
  const minutes = Math.max(1, Math.ceil((now - readings[0].seconds) / 60));
  const { bytes, starts } = readings[readings.length - 1];
  find("#line-bytes").setAttribute("d", line("bytes", now, minutes * 60));
  find("#line-starts").setAttribute("d", line("starts", now, minutes * 60));
  write("#recent-bytes", percent(bytes, 0));
  write("#recent-starts", percent(starts, 0));
  write("#chart-span", `${minutes} min ago`);
  write("#chart-window", `Each point covers ${WINDOW_SECONDS} s`);
  find("#chart-empty").hidden = readings.some((reading) => reading.bytes !== null);
  const latest = bytes === null ? "No traffic now" : `Now ${percent(bytes, 0)} of bytes and ${percent(starts, 0)} of starts`;
  find("#chart").setAttribute("aria-label", `Hit ratios over the last ${minutes} min. ${latest}.`);
}

/**
 * A path that breaks wherever there was no traffic or no reading.
 * @param {"bytes" | "starts"} series
 * @param {number} now
 * @param {number} spanSeconds
 */
function line(series, now, spanSeconds) {
  const steps = readings.map(({ seconds, [series]: share }, index) => {
    if (share === null) return "";
    const x = WIDTH * (1 - (now - seconds) / spanSeconds);
    const point = `${x.toFixed(1)} ${(HEIGHT * (1 - share)).toFixed(1)}`;
    return index > 0 && readings[index - 1][series] !== null ? `L${point}` : `M${point}h0`;
  });
  return steps.join("");
}
