// The parts of the page that show a station's state as text.
import { byId, count, duration, element, fill, prose, table, unverified } from "./text.js";

function entries(id, rows) {
  const items = rows.map(([title, times, age, text]) => element(
    "li", ...title, element("span.hint", ` × ${count(times)}, the last ${duration(age)} ago`),
    element("p", ...prose(text[0].toUpperCase() + text.slice(1) + ".")),
  ));
  fill(byId(id), ...(items.length ? items : [element("li", "None so far.")]));
}

function showIncidents({ incidents, senders }) {
  entries("incidents", incidents.map(([name, ...rest]) => [[element("code", name)], ...rest]));
  entries("senders", senders.map((sender) => {
    const name = element("code", sender.device ? `${sender.device} at ${sender.address}` : sender.address);
    return [[sender.unverified ? unverified() : "", name], sender.count, sender.age, `it ${sender.text}`];
  }));
}

function showFrame({ frame }) {
  const parts = ["header", "payload", "tag"].map((name) => {
    const bits = frame.reduce((sum, [part, , bits]) => sum + (part === name ? bits : 0), 0);
    const box = element(`div.${name}`, `${name}\n${bits / 8} bytes`);
    box.style.flex = `${bits} 0 0`;
    return box;
  });
  const rows = frame.map(([, name, bits, value, meaning]) =>
    [name, bits, element("div", value, element("div.hint", meaning))]);
  fill(byId("frame"), element("div.parts", ...parts), table(["Field", "Bits", "Value and meaning"], rows));
}

function showSettings({ settings, outcomes }) {
  const given = Object.entries({ ...settings, ...outcomes?.settings }).filter(([, value]) => value !== null);
  fill(byId("settings"), ...given.flatMap(([name, value]) => [
    element("dt", `--${name.replaceAll("_", "-")}`),
    element("dd", typeof value === "boolean" ? (value ? "on" : "off") : value),
  ]));
}

export function showPanels(state) {
  byId("totals").textContent =
    `${state.settings.scheme} · up ${duration(state.uptime)} · ${count(state.rounds)} rounds · ${count(state.delivered)} delivered`;
  for (const show of [showIncidents, showFrame, showSettings]) show(state);
}
