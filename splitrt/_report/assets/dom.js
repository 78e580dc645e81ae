// Building blocks of the page. A string always becomes a text node, never markup.

const DATA = JSON.parse(document.getElementById("data").textContent);

/** Sets attributes, or listeners where the value is a function, and appends the children that are there. */
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const BEFORE_A_UNIT = /(?<=\d) (?=(ms|s|min|h|B|[KMGT]iB|Mbit)\b)/g;
/** A no-break space keeps each number on one line with its unit, also in the sentences that Python wrote. */
const unbroken = (child) => (typeof child === "string" ? child.replace(BEFORE_A_UNIT, "\u00a0") : child);

const present = (children) =>
  children
    .flat(Infinity)
    .filter((child) => child !== false && child != null)
    .map(unbroken);
const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const note = (...text) => h("p", { class: "note" }, text);
const section = (id, title, about, ...children) =>
  h("section", { id }, h("h2", {}, title), about && note(about), children);
const notice = (tone, lead, ...text) =>
  h("p", { class: `notice ${tone}` }, h("b", {}, `${lead} `), h("span", {}, text));
const tile = (label, value, detail, tone) =>
  h("div", { class: "tile" }, note(label), h("b", { class: tone }, value), detail && note(detail));
const bar = (share, colour) =>
  h("div", { class: "bar", style: `width:${100 * share || 0}%;background:var(--${colour})` });
const nameCell = (name) => h("td", { class: "name", title: name }, name);
const numberCell = (text, tone = "") => h("td", { class: `number ${tone}` }, text);

/** Each entry is [label, colour, shape]. */
function legend(entries) {
  const swatch = (colour, shape) => h("i", { class: shape, style: `background:var(--${colour})` });
  return h(
    "div",
    { class: "legend" },
    entries.map(([label, ...look]) => h("span", {}, swatch(...look), label)),
  );
}

/** A heading is aligned as the cell below it. */
function table(headings, rows, kind) {
  const cells = rows.map(present);
  const heading = (text, index) => h("th", { class: cells[0]?.[index].classList.contains("number") && "number" }, text);
  const head = h("thead", {}, h("tr", {}, present(headings).map(heading)));
  return h(
    "div",
    { class: "scroll" },
    h(
      "table",
      { class: kind },
      head,
      h(
        "tbody",
        {},
        cells.map((row) => h("tr", {}, row)),
      ),
    ),
  );
}

function frame(heading, ...content) {
  const brand = h("span", { class: "brand" }, "splitrt");
  document.body.append(
    h("header", {}, h("div", {}, brand, h("h1", {}, DATA.name), heading)),
    h("main", {}, content),
    h("footer", { class: "note" }, `Made by splitrt ${DATA.version}. This file works offline.`),
    tip,
  );
}

const tip = h("div", { id: "tip", role: "tooltip", hidden: true });

function showTip(event, lines) {
  tip.replaceChildren(...present(lines).map((line) => h("div", {}, line)));
  tip.hidden = false;
  const beside = (at, size, room) => Math.max(0, at + 14 + size < room ? at + 14 : at - 14 - size);
  tip.style.left = `${beside(event.clientX, tip.offsetWidth, innerWidth)}px`;
  tip.style.top = `${beside(event.clientY, tip.offsetHeight, innerHeight)}px`;
}

function hideTip() {
  tip.hidden = true;
}

const tipped = (lines) => ({ pointermove: (event) => showTip(event, lines), pointerleave: hideTip });

/** Reads what `packed` in document.py wrote. */
function unpack(base64) {
  const bytes = Uint8Array.from(atob(base64), (char) => char.charCodeAt(0));
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"))).json();
}
