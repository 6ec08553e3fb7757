// How a daemon with HTTPS listeners presents itself, and what it has turned away.

import { byId, duration, element, number, quiet, setRows, text } from "./common.js";

function describeCertificate({ seconds_left }) {
  const isExpired = seconds_left < 0;
  const state = isExpired ? `expired ${duration(-seconds_left)} ago` : `expires in ${duration(seconds_left)}`;
  return element("span", { className: isExpired ? "health down" : "" }, state);
}

function drawCounts(id, byKind = {}) {
  setRows(id, Object.entries(byKind), ([kind, count]) => [text(kind.replaceAll("_", " ")), text(number(count))]);
}

export function drawServer({ role, url, stamp, operator, certificate, key_age_seconds, connections, refusals, errors }) {
  byId("server").hidden = (connections ?? refusals ?? errors) == null;
  const copyable = (value) => value && element("code", {}, value);
  const facts = [
    ["URL", url === null ? quiet("unknown: set listen.public_host") : copyable(url)],
    ["Stamp", copyable(stamp)],
    ["Certificate", certificate === null ? "none yet" : certificate && describeCertificate(certificate)],
    ["Key", key_age_seconds != null && `${duration(key_age_seconds)} old`],
    ["Connections", connections != null && number(connections)],
    ["Operator", operator?.name],
    ["Contact", operator?.contact],
  ];
  setRows("facts", facts.filter(([, value]) => value), ([label, value]) => [quiet(label), text(value)]);
  byId("facts").parentElement.hidden = connections == null;
  drawCounts("refusals", refusals);
  drawCounts("errors", errors);
  byId("errors-part").hidden = role === "client";
}
