// What all parts of the page share. Whatever comes from the daemon goes in as text, never as markup.

// How long a notice covers the foot of the page.
const NOTICE_MS = 15000;

let noticeTimer;

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

export const quiet = (text) => element("span", { className: "quiet" }, text);
export const button = (text, onclick, properties) => element("button", { type: "button", onclick, ...properties }, text);

// Writes only text that has changed, because a screen reader announces every write to a live region.
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Replaces an element's children if they have changed, and keeps the keyboard focus on the same button.
export function setChildren(id, children) {
  const target = byId(id);
  const isSame = (child, index) => child.isEqualNode(target.children[index]);
  if (children.length === target.children.length && children.every(isSame)) return;
  const buttons = () => [...target.querySelectorAll("button")];
  const focused = buttons().find((one) => one === document.activeElement);
  target.replaceChildren(...children);
  if (focused) (buttons().find((one) => one.isEqualNode(focused)) ?? byId("notice")).focus({ preventScroll: true });
}

export async function api(method, path, body) {
  // The URL is built from `location`, because fetch() rejects the password that the page's own URL may hold.
  const response = await fetch(new URL(`api/${path}`, location.origin + location.pathname), {
    method,
    body: body && JSON.stringify(body),
  });
  const text = await response.text();
  if (!response.ok) throw new Error(text.startsWith("{") ? JSON.parse(text).error : text);
  return JSON.parse(text);
}

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : value < 100 ? 1 : 0 });
export const milliseconds = (value) => `${number(value)} ms`;

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

// Fills a list with a row for each item. `draw` returns the parts of a row.
export function setRows(id, items, draw) {
  const rows = items.length ? items.map(draw) : [[quiet("None.")]];
  setChildren(id, rows.map((parts) => element("li", {}, ...parts)));
}

export const text = (content) => element("span", {}, content);
export const link = (label, onclick, ariaLabel) => button(label, onclick, { className: "link", ariaLabel });
export const query = (call, parameters) => `${call}?${new URLSearchParams(parameters)}`;

export function onSubmit(id, handle) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    handle(event.submitter);
  };
}

// Makes a change, shows how that went, and has the page drawn again. `notice` may be a function of the reply.
export async function runAction(notice, ...request) {
  try {
    const reply = await api(...request);
    setText("notice", typeof notice === "function" ? notice(reply) : notice);
  } catch (error) {
    setText("notice", `That failed: ${error.message}`);
  }
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => setText("notice", ""), NOTICE_MS);
  dispatchEvent(new Event("changed"));
}
