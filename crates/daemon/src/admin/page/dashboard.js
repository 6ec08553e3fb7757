// Draws /api/status. Whatever comes from the daemon goes into the page as text, never as markup.

const POLL_MS = 2000;
const GRAPH = { width: 100, height: 30 };

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

const quiet = (text) => element("span", { className: "quiet" }, text);
const button = (text, onclick, properties) => element("button", { type: "button", onclick, ...properties }, text);

// Writes only text that has changed, because a screen reader announces every write to a live region.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Replaces an element's children if they have changed, and keeps the keyboard focus on the same button.
function setChildren(id, children) {
  const target = byId(id);
  const isSame = (child, index) => child.isEqualNode(target.children[index]);
  if (children.length === target.children.length && children.every(isSame)) return;
  const buttons = () => [...target.querySelectorAll("button")];
  const focused = buttons().find((one) => one === document.activeElement);
  target.replaceChildren(...children);
  if (focused) (buttons().find((one) => one.isEqualNode(focused)) ?? byId("why-name")).focus({ preventScroll: true });
}

async function api(method, path, body) {
  // The URL is built from `location`, because fetch() rejects the password that the page's own URL may hold.
  const response = await fetch(new URL(`api/${path}`, location.origin + location.pathname), {
    method,
    body: body && JSON.stringify(body),
  });
  const text = await response.text();
  if (!response.ok) throw new Error(text.startsWith("{") ? JSON.parse(text).error : text);
  return JSON.parse(text);
}

const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : value < 100 ? 1 : 0 });
const milliseconds = (value) => `${number(value)} ms`;

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

// The path

function hop({ name, health, latency_ms, note }) {
  const latency = latency_ms == null ? "" : `, ${milliseconds(latency_ms)}`;
  const state = element("span", { className: `health ${health}` }, health + latency);
  return element("li", {}, element("span", {}, name), state, ...(note ? [quiet(note)] : []));
}

function drawPath({ role, problem, totals, relays = [], targets = [], keys_fetched_directly }) {
  const own = {
    name: `this ${role}`,
    health: problem ? "down" : "up",
    latency_ms: totals.queries ? (1000 * totals.response_seconds) / totals.queries : null,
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

function drawGraphs({ totals, history }) {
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
  const mean = milliseconds(totals.queries ? (1000 * totals.response_seconds) / totals.queries : 0);
  setChildren("graphs", [...rates, graph("Mean latency", mean, series("response_seconds", "queries", 1000), milliseconds)]);
  setText("span", `since the start, with graphs of the last ${duration(span)}`);
}

// The client's controls

let isPaused = false;

async function runAction(notice, ...request) {
  try {
    await api(...request);
    setText("notice", notice);
  } catch (error) {
    setText("notice", `That failed: ${error.message}`);
  }
  await refresh();
}

async function explain(typed) {
  const name = typed.includes("://") && URL.canParse(typed) ? new URL(typed).hostname : typed;
  byId("why-name").value = name;
  try {
    const { name: found, outcome, summary, reasons } = await api("GET", `explain?${new URLSearchParams({ name })}`);
    const allow = async () => {
      await runAction(`Allowed ${found}`, "POST", "allowed", { name: found });
      await explain(name);
    };
    setChildren("explanation", [
      element("strong", {}, summary),
      element("ul", {}, ...reasons.map((reason) => element("li", {}, reason))),
      ...(outcome === "blocked" ? [button("Allow this name", allow, { id: "allow" })] : []),
    ]);
  } catch (error) {
    setChildren("explanation", [element("p", {}, error.message)]);
  }
}

function drawControls({ routes, lists, allowed, pause_seconds, portal_seconds, trouble, keeps_recent }) {
  byId("trouble").hidden = !trouble || portal_seconds != null;
  setText("trouble", trouble ? `${trouble.advice[0].toUpperCase()}${trouble.advice.slice(1)}.` : "");
  byId("portal").hidden = portal_seconds == null;
  setText("portal-left", duration(portal_seconds ?? 0));
  byId("exceptions").hidden = !routes.length;
  setChildren("routes", routes.map((route) => element("li", {}, route)));

  isPaused = pause_seconds != null;
  setText("blocking", isPaused ? `Blocking is paused for ${duration(pause_seconds)} more.` : lists.length ? "Blocking is on." : "No block list is configured.");
  setText("pause-button", isPaused ? "Resume blocking" : "Pause blocking");
  byId("pause-minutes").hidden = isPaused;

  const rows = (items, draw) => (items.length ? items.map(draw) : [[quiet("None.")]]).map((row) => element("li", {}, ...row));
  setChildren("lists", rows(lists, ({ source, entries, skipped }) => [
    element("span", {}, source),
    quiet(entries == null ? "not downloaded yet" : `entries: ${number(entries)}`),
    ...skipped.map((lines) => element("span", { className: "quiet note" }, `Skipped ${lines}`)),
  ]));
  setChildren("allowed", rows(allowed, (name) => [
    element("span", {}, name),
    button("Remove", () => runAction(`No longer allowed: ${name}`, "DELETE", `allowed?${new URLSearchParams({ name })}`),
      { className: "link", ariaLabel: `Remove ${name}` }),
  ]));
  byId("keep-recent").checked = keeps_recent;
  byId("recent").hidden = !keeps_recent;
}

function drawRecent(queries) {
  const cell = (content) => element("td", {}, content);
  const ask = (name) => explain(name).then(() => byId("why-name").focus());
  setChildren("recent-rows", queries.map(({ time, name, type, source, rcode, milliseconds: took }) =>
    element("tr", { className: source },
      cell(new Date(1000 * time).toLocaleTimeString()),
      cell(button(name, () => ask(name), { className: "link" })),
      cell(type),
      cell(`${rcode}, ${source}`),
      cell(milliseconds(took)))));
}

function onSubmit(id, handle) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    handle();
  };
}

onSubmit("why", () => explain(byId("why-name").value.trim()));
onSubmit("pause", () => runAction("", "POST", "pause", { minutes: isPaused ? 0 : Number(byId("pause-minutes").value) }));
byId("flush").onclick = () => runAction("The cache is empty. Browsers keep one of their own for a minute or so.", "POST", "flush");
byId("close-portal").onclick = () => runAction("Captive portal mode has ended.", "DELETE", "portal");
byId("keep-recent").onchange = ({ target }) => runAction("", "POST", "recent", { keep: target.checked });

function showHealth(isUp, text) {
  byId("health").className = isUp ? "health up" : "health down";
  setText("health", text);
}

async function refresh() {
  try {
    const status = await api("GET", "status");
    document.title = status.role ? `odoh-${status.role}` : "odoh";
    setText("title", document.title);
    setText("about", `version ${status.version}, up for ${duration(status.totals.uptime_seconds)}`);
    showHealth(!status.problem, status.problem ?? "ready");
    drawPath(status);
    drawGraphs(status);
    byId("controls").hidden = !status.lists;
    if (status.lists) {
      drawControls(status);
      drawRecent(status.keeps_recent ? (await api("GET", "recent")).queries ?? [] : []);
    }
  } catch (error) {
    showHealth(false, `the daemon does not answer: ${error.message}`);
  }
}

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
