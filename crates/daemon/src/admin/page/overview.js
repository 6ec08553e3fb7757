// The path of a query and the graphs, which every daemon has.

import { duration, element, milliseconds, number, quiet, setChildren, setText, svg } from "./common.js";

const GRAPH = { width: 100, height: 30 };

// Returns the mean time, in milliseconds, of the queries in the latest interval that had any.
function recentLatency({ totals, history }) {
  const before = history.findLast((sample) => sample.queries < totals.queries);
  return before && (1000 * (totals.response_seconds - before.response_seconds)) / (totals.queries - before.queries);
}

// The path

function hop({ name, health, latency_ms, note }) {
  const latency = latency_ms == null ? "" : `, ${milliseconds(latency_ms)}`;
  const state = element("span", { className: `health ${health}` }, health + latency);
  return element("li", {}, element("span", {}, name), state, ...(note ? [quiet(note)] : []));
}

export function drawPath({ role, problem, totals, history, relays = [], targets = [], keys_fetched_directly }) {
  const own = {
    name: `this ${role}`,
    health: problem ? "down" : "up",
    latency_ms: recentLatency({ totals, history }),
  };
  const targetSees = keys_fetched_directly
    ? "Sees each name, and your address when its key is fetched."
    : role === "client"
      ? "Sees each name, and the relay's address. Not yours."
      : "Sees each name, and the address of whoever connects: for a sealed query, the relay's.";
  const stages = [
    ["client", role === "client" ? "You" : "Clients", [], "Sees the name, and seals it for the target."],
    ["relay", "Relays", relays, "Sees the client's address, and the time and padded size of each query. No name."],
    ["target", "Targets", targets, targetSees],
  ];
  setChildren("path", stages.map(([stage, title, hops, sees]) =>
    element("li", { className: stage === role ? "card own" : "card" },
      element("h3", {}, title),
      element("ul", { className: "rows" }, ...(stage === role ? [own] : hops).map(hop)),
      element("p", { className: "quiet sees" }, sees))));
}

// The graphs

function graph(title, headline, points, describe) {
  const peak = Math.max(0, ...points.map(([, value]) => value));
  const line = points.map(([at, value]) => `${at * GRAPH.width},${GRAPH.height * (1 - value / (peak || 1))}`).join(" ");
  const caption = `peak ${describe(peak)}`;
  return element("figure", { className: "card" },
    element("figcaption", {}, title, element("strong", {}, headline)),
    svg("svg", { viewBox: `0 0 ${GRAPH.width} ${GRAPH.height}`, preserveAspectRatio: "none", role: "img", "aria-label": `${title} over time, ${caption}` },
      svg("polygon", { points: `0,${GRAPH.height} ${line} ${GRAPH.width},${GRAPH.height}` }),
      svg("polyline", { points: line })),
    quiet(caption));
}

export function drawGraphs({ totals, history }) {
  // Skip a sample from the last second: over so short an interval, one query would look like a spike.
  const samples = [...history.filter((old, index) => index === 0 || totals.uptime_seconds - old.uptime_seconds > 1), totals];
  const start = samples[0].uptime_seconds;
  const span = totals.uptime_seconds - start || 1;
  const series = (over, under, factor = 1) => {
    const points = samples.slice(1).map((sample, index) => {
      const change = (field) => sample[field] - samples[index][field];
      return [(sample.uptime_seconds - start) / span, change(under) ? (factor * change(over)) / change(under) : 0];
    });
    return [[0, points[0]?.[1] ?? 0], ...points];
  };
  const counted = [["Queries", "queries"], ["Cache hits", "cache_hits"], ["Blocked", "blocked"], ["Failed", "failures"]];
  const rates = counted.filter(([, field]) => totals[field] != null).map(([title, field]) =>
    graph(title, number(totals[field]), series(field, "uptime_seconds"), (peak) => `${number(peak)} a second`));
  const latency = recentLatency({ totals, history });
  const mean = latency == null ? "idle" : milliseconds(latency);
  setChildren("graphs", [...rates, graph("Recent latency", mean, series("response_seconds", "queries", 1000), milliseconds)]);
  setText("span", `since the start, with graphs of the last ${duration(span)}`);
}
