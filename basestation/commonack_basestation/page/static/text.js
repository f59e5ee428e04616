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

// Each section is a list of rows. A row's first cell names it, and is indented if it starts with a space.
export function table(headings, ...sections) {
  const row = ([name, ...cells]) => element(
    "tr", element(name.startsWith(" ") ? "th.part" : "th", name.trim()), ...cells.map((cell) => element("td", cell)));
  const head = element("thead", element("tr", ...headings.map((heading) => element("th", heading))));
  const bodies = sections.map((rows) => element("tbody", ...rows.map(row)));
  return element("div.scroll", element("table", head, ...bodies));
}

// A sentence whose commands and options, such as --max-tx, are set as code and so stay on one line.
export const prose = (text) =>
  text.split(/(--[a-z][a-z-]+|`commonack [a-z ]+`)/)
    .map((part, n) => (n % 2 ? element("code.option", part.replaceAll("`", "")) : part));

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
