// Building elements, and writing numbers. Strings become text nodes, so users' text stays text.

export const byId = (id) => document.getElementById(id);

// `name` is a tag with any classes, as in "p.hint".
export function element(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  node.append(...children);
  return node;
}

// Replaces the children only if they differ, so that a selection or a screen reader is not upset.
export function fill(parent, ...children) {
  const same = (child, n) => child.isEqualNode(parent.children[n]);
  if (children.length !== parent.children.length || !children.every(same)) {
    parent.replaceChildren(...children);
  }
}

export function table(headings, rows) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const body = rows.map((cells) => row("td", cells));
  return element("div.scroll", element("table", row("th", headings), ...body));
}

// A sentence whose options, such as --max-tx, are set as code and so stay on one line.
export const prose = (text) =>
  text.split(/(--[a-z][a-z-]+)/).map((part, n) => (n % 2 ? element("code.option", part) : part));

export const unverified = () => element("span.badge.warn", "unverified");

export const count = (value) => Math.round(value).toLocaleString("en");

export function number(value) {
  if (value >= 100) return count(value);
  if (value && value < 1e-4) return value.toExponential(1).replace(".0e", "e");
  return String(Number(value.toPrecision(value < 1 ? 2 : 3)));
}

export function duration(seconds) {
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, name] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${name}`;
}
