// The charts of the last minutes, in plain SVG.
import { duration, element, fill, number } from "./text.js";

const HEIGHT = 130, LEFT = 44, BOTTOM = 18;
const SHORTEST_SPAN = 60;
// Rates below this are drawn at the foot of the logarithmic axis.
const LOWEST_EXPONENT = -12;
const LINE_CLASSES = ["first", "second"];

// `lines` maps a point's key to its name in the legend. `axis` takes the values and returns the
// ticks from the lowest up, and a function from a value to its height between 0 and 1.
const CHARTS = [
  {
    title: "Uplinks a round", hint: "Before and after the uplink model.",
    lines: { decoded: "decoded", received: "arrived" }, axis: linear,
  },
  {
    title: "ACKs in a round, K", hint: "The uplinks that the frames answer.",
    lines: { k: "" }, axis: linear,
  },
  {
    title: "False positives, ε_fp", hint: "The chance of a false ACK, at worst.",
    lines: { false_positive_rate: "" }, axis: logarithmic,
  },
  {
    title: "Deliveries a second", hint: "New messages, without their copies.",
    lines: { delivered: "" }, axis: linear,
  },
  {
    title: "Barring", hint: "The probability of sending. 1 bars nobody.",
    lines: { send_probability: "" }, axis: linear,
  },
];

function linear(values) {
  const highest = Math.max(...values, 0) || 1, power = 10 ** Math.floor(Math.log10(highest));
  const top = power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= highest * 0.9999);
  return [[0, top / 2, top], (value) => value / top];
}

function logarithmic(values) {
  const exponent = (value) => Math.max(Math.log10(value), LOWEST_EXPONENT);
  const exponents = values.filter((value) => value > 0).map(exponent);
  const high = Math.ceil(Math.max(...exponents, LOWEST_EXPONENT + 2));
  const step = Math.ceil((high - Math.min(...exponents, high - 2)) / 2), low = high - 2 * step;
  const height = (value) => Math.max(exponent(value) - low, 0) / (high - low);
  return [[low, low + step, high].map((n) => Number(`1e${n}`)), height];
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function draw(svg, { lines, axis }, points, now) {
  const keys = Object.keys(lines), width = svg.clientWidth;
  const [ticks, height] = axis(keys.flatMap((key) => points.map((point) => point[key])));
  const span = Math.max(now - (points[0]?.time ?? now), SHORTEST_SPAN);
  const x = (time) => (width - ((now - time) / span) * (width - LEFT)).toFixed(1);
  const y = (value) => ((1 - height(value)) * (HEIGHT - BOTTOM)).toFixed(1);
  const label = (x, y, anchor, text) => shape("text", { x, y, dy: 4, "text-anchor": anchor }, text);
  const path = (key) => points.map((point) => `${x(point.time)},${y(point[key])}`).join("L");
  svg.replaceChildren(
    ...ticks.flatMap((tick) => [
      shape("line", { x1: LEFT, x2: width, y1: y(tick), y2: y(tick) }),
      label(LEFT - 6, y(tick), "end", number(tick)),
    ]),
    label(LEFT, HEIGHT - 6, "start", `${duration(span)} ago`),
    label(width, HEIGHT - 6, "end", "now"),
    // The closing step of no length makes a single point show as a dot.
    ...(points.length ? keys : []).map((key, n) =>
      shape("path", { class: LINE_CLASSES[n], d: `M${path(key)}h0`, "data-key": key })),
  );
}

// Adds the charts to `parent`, and returns the function that draws points on them.
export function createCharts(parent) {
  const drawers = CHARTS.map((chart) => {
    const legend = element("div.legend"), svg = shape("svg", { role: "img", "aria-label": chart.title });
    parent.append(element("section", element("h2", chart.title), element("p.hint", chart.hint), legend, svg));
    return (points, now) => {
      const latest = (key) => (points.length ? number(points.at(-1)[key]) : "–");
      fill(legend, ...Object.entries(chart.lines).map(([key, name], n) =>
        element(`span.${LINE_CLASSES[n]}`, `${latest(key)} ${name}`)));
      draw(svg, chart, points, now);
    };
  });
  return (points, now) => drawers.forEach((drawer) => drawer(points, now));
}
