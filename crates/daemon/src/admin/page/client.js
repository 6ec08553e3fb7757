// The panels that only the client has: the user's rules, the pause, recent queries and the profile.

import {
  api, byId, duration, element, link, milliseconds, number, onSubmit, query, quiet, runAction, setChildren, setRows,
  setText, svg, text,
} from "./common.js";
import { explain } from "./names.js";

// The light margin that a scanner needs around a QR code, in modules.
const QUIET_ZONE = 4;

let isPaused = false;

function ruleRow({ name, action, seconds_left }) {
  const state = `${action}ed`;
  const remove = () => runAction(`No longer ${state}: ${name}`, "DELETE", query(state, { name }));
  return [
    text(name),
    ...(seconds_left == null ? [] : [quiet(`for ${duration(seconds_left)} more`)]),
    link("Remove", remove, `Remove ${name}`),
  ];
}

function drawProfile({ url, qr_code }) {
  const size = qr_code.length + 2 * QUIET_ZONE;
  const square = (x, y) => `M${x + QUIET_ZONE} ${y + QUIET_ZONE}h1v1h-1z`;
  const path = qr_code.flatMap((row, y) => [...row].map((module, x) => (module === "1" ? square(x, y) : ""))).join("");
  setChildren("qr-code", [
    svg("svg", { viewBox: `0 0 ${size} ${size}`, role: "img", "aria-label": `QR code for ${url}` }, svg("path", { d: path })),
  ]);
  setText("profile-url", url);
}

async function drawRecent() {
  const search = byId("search").value;
  const report = await api("GET", query("recent", { search }));
  // The reply to an earlier search must not replace that to the current one.
  if (!report.queries || search !== byId("search").value) return;
  const ask = (name, device) => link(name, () => explain(name, device).then(() => byId("why-name").focus()));
  const showOnly = (device) => link(device, () => {
    byId("search").value = device;
    drawRecent();
  });
  const cell = (...content) => element("td", {}, ...content);
  setChildren("recent-rows", report.queries.map(({ time, device, name, type, source, rcode, extended_error, milliseconds: took }) =>
    element("tr", { className: source },
      cell(new Date(1000 * time).toLocaleTimeString()),
      cell(ask(name, device), element("div", { className: "quiet" }, device ?? "")),
      cell(type),
      cell(`${rcode}, ${source}`, element("div", { className: "quiet" }, extended_error ?? "")),
      cell(milliseconds(took)))));
  setText("matches", `${number(report.queries.length)} of ${number(report.matches)} shown`);
  const ranked = (label) => ({ name, count }) => [label(name), quiet(number(count))];
  setRows("top-names", report.top_names, ranked(ask));
  setRows("top-blocked", report.top_blocked, ranked(ask));
  setRows("top-devices", report.top_devices, ranked(showOnly));
}

export async function drawClient({ lists, rules, pause_seconds, portal_seconds, trouble, keeps_recent, profile }) {
  document.querySelectorAll(".client-only").forEach((part) => (part.hidden = !rules));
  if (!rules) return;
  byId("trouble").hidden = !trouble || portal_seconds != null;
  setText("trouble", trouble ? `${trouble.advice[0].toUpperCase()}${trouble.advice.slice(1)}.` : "");
  byId("portal").hidden = portal_seconds == null;
  setText("portal-left", duration(portal_seconds ?? 0));

  isPaused = pause_seconds != null;
  const blocking = lists.length ? "Blocking is on." : "No block list is configured.";
  setText("blocking", isPaused ? `Blocking is paused for ${duration(pause_seconds)} more.` : blocking);
  setText("pause-button", isPaused ? "Resume blocking" : "Pause blocking");
  byId("pause-minutes").hidden = isPaused;
  setRows("allowed", rules.filter(({ action }) => action === "allow"), ruleRow);
  setRows("blocked", rules.filter(({ action }) => action === "block"), ruleRow);

  byId("profile").hidden = !profile;
  if (profile) drawProfile(profile);
  byId("keep-recent").checked = keeps_recent;
  byId("recent").hidden = !keeps_recent;
  if (keeps_recent) await drawRecent();
  else ["recent-rows", "top-names", "top-blocked", "top-devices"].forEach((id) => setChildren(id, []));
}

onSubmit("pause", () => runAction("", "POST", "pause", { minutes: isPaused ? 0 : Number(byId("pause-minutes").value) }));
byId("close-portal").onclick = () => runAction("Captive portal mode has ended.", "DELETE", "portal");
byId("keep-recent").onchange = ({ target }) => runAction("", "POST", "recent", { keep: target.checked });
byId("search").oninput = drawRecent;
