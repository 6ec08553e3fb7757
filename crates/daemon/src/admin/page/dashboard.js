// Polls /api/status, and has each part of the page draw it.

import { drawClient } from "./client.js";
import { api, byId, duration, element, runAction, setChildren, setText } from "./common.js";
import { drawNames } from "./names.js";
import { drawGraphs, drawPath } from "./overview.js";
import { drawServer } from "./server.js";

const POLL_MS = 2000;

function showHealth(isUp, text) {
  byId("health").className = isUp ? "health up" : "health down";
  setText("health", text);
}

function drawWarnings({ role, last_failed_reload, routes = [] }) {
  byId("failed-reload").hidden = !last_failed_reload;
  setText("failed-reload", last_failed_reload ? `The last reload failed, so the old settings stay: ${last_failed_reload.error}` : "");
  byId("exceptions").hidden = !routes.length;
  byId("exceptions").className = role;
  setText("exceptions-title", role === "client" ? "Not oblivious: these resolvers see the name and your address" : "Forwarding rules");
  setChildren("routes", routes.map((route) => element("li", {}, route)));
}

async function refresh() {
  try {
    const status = await api("GET", "status");
    document.title = status.role ? `odoh-${status.role}` : "odoh";
    setText("title", document.title);
    setText("about", `version ${status.version}, up for ${duration(status.totals.uptime_seconds)}`);
    showHealth(!status.problem, status.problem ?? "ready");
    for (const draw of [drawWarnings, drawPath, drawGraphs, drawServer, drawNames, drawClient]) await draw(status);
  } catch (error) {
    showHealth(false, `the daemon does not answer: ${error.message}`);
  }
}

function describeReload({ applied, needs_restart }) {
  const done = applied.length ? `Reloaded, with changes to ${applied.join(", ")}.` : "Reloaded.";
  return needs_restart.length ? `${done} It takes a restart to change ${needs_restart.join(", ")}.` : done;
}

byId("reload").onclick = () => runAction(describeReload, "POST", "reload");
addEventListener("changed", refresh);

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
