// The controls for names, lists and the cache, which the client and the target share.

import {
  api, button, byId, duration, element, link, number, onSubmit, query, quiet, runAction, setChildren, setRows, text,
} from "./common.js";

let hasOwnRules = false;

// Returns the button that reverses a name's outcome, if the daemon takes rules from its user.
function ruleButtons({ name, outcome }) {
  if (!hasOwnRules || outcome === "local") return [];
  const [id, label, done, call] =
    outcome === "blocked" ? ["allow", "Allow this name", "Allowed", "allowed"] : ["block", "Block this name", "Blocked", "blocked"];
  const change = async () => {
    await runAction(`${done} ${name}`, "POST", call, { name });
    await explain(name);
  };
  return [button(label, change, { id })];
}

export async function explain(name, device) {
  byId("why-name").value = name;
  try {
    const explanation = await api("GET", query("explain", device ? { name, device } : { name }));
    setChildren("explanation", [
      element("strong", {}, explanation.summary),
      element("ul", {}, ...explanation.reasons.map((reason) => element("li", {}, reason))),
      ...ruleButtons(explanation),
    ]);
  } catch (error) {
    setChildren("explanation", [element("p", {}, error.message)]);
  }
}

function listRow({ source, entries, skipped, group, is_remote, tried_seconds_ago, error }) {
  const note = (content) => element("span", { className: "quiet note" }, content);
  const refresh = () => runAction(`Downloading ${source}`, "POST", "refresh", { source });
  // Whole minutes, so that the row is not replaced at every poll.
  const tried = tried_seconds_ago < 120 ? "just now" : `${duration(tried_seconds_ago)} ago`;
  return [
    text(source),
    entries == null ? element("span", { className: "health down" }, "not in force") : quiet(`entries: ${number(entries)}`),
    ...(is_remote ? [link("Refresh", refresh, `Refresh ${source}`)] : []),
    ...(group ? [note(`For the group ${group}`)] : []),
    ...(tried_seconds_ago == null ? [] : [note(error ? `The download failed ${tried}: ${error}` : `Checked ${tried}`)]),
    ...skipped.map((lines) => note(`Skipped ${lines}`)),
  ];
}

function anchorRow({ zone, seconds_left }) {
  if (seconds_left == null) return [text(zone), quiet("by the configuration")];
  const remove = () => runAction(`${zone} is validated again.`, "DELETE", query("insecure", { zone }));
  return [text(zone), quiet(`for ${duration(seconds_left)} more`), link("Remove", remove, `Remove ${zone}`)];
}

export function drawNames({ lists, rules, insecure }) {
  hasOwnRules = rules != null;
  byId("controls").hidden = !lists;
  setRows("lists", lists ?? [], listRow);
  byId("dnssec").hidden = !insecure;
  setRows("anchors", insecure ?? [], anchorRow);
}

onSubmit("why", () => explain(byId("why-name").value.trim()));
onSubmit("flush-form", () => {
  const name = byId("flush-name").value.trim();
  const notice = ({ answers }) =>
    `${name ? `${name} is flushed` : "The cache is empty"}. Answers removed: ${answers}. Browsers keep theirs for a minute or so.`;
  runAction(notice, "POST", "flush", name ? { name, zone: byId("flush-zone").checked } : {});
});
onSubmit("anchor-form", () => {
  const zone = byId("anchor-zone").value.trim();
  runAction(`${zone} is not validated for now.`, "POST", "insecure", { zone, seconds: Number(byId("anchor-seconds").value) });
});
