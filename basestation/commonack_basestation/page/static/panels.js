// The parts of the page that show a station's state as text.
import { byId, count, duration, element, fill, number, prose, table, unverified } from "./text.js";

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
  const rows = frame.map(([, ...cells]) => cells);
  fill(byId("frame"), element("div.parts", ...parts), table(["Field", "Bits", "Value", "Meaning"], rows));
}

function showSettings({ settings, outcomes }) {
  const given = Object.entries({ ...settings, ...outcomes?.settings }).filter(([, value]) => value !== null);
  fill(byId("settings"), ...given.flatMap(([name, value]) => [
    element("dt", `--${name.replaceAll("_", "-")}`),
    element("dd", typeof value === "boolean" ? (value ? "on" : "off") : value),
  ]));
}

function showOutcomes({ outcomes }) {
  byId("outcomes").hidden = !outcomes?.offered;
  if (!outcomes?.offered) return;
  const [low, high] = outcomes.failure_ci, predicted = outcomes.predicted_failure_rate;
  const interval = high - low < 1 ? `95% interval ${number(low)} to ${number(high)}` : "Too early for an interval";
  const figures = [
    ["Measured failure", number(outcomes.failure_rate), interval],
    predicted === null
      ? ["Predicted failure", "none", "The summary will say why"]
      : ["Predicted failure", number(predicted), "From the settings and the load"],
    ["Messages settled", count(outcomes.offered), "Acknowledged, or given up"],
    ["Silently lost", count(outcomes.silent_loss), "After a false ACK"],
  ];
  fill(byId("figures"), ...figures.map(([name, value, hint]) =>
    element("div", name, element("strong", value), element("span.hint", hint))));
  const headings = ["Fleet", "Measured failure", "95% interval", "Predicted", "Messages", "Silently lost"];
  const rows = (outcomes.fleets ?? []).map(([name, fleet]) => fleetRow(name, fleet));
  fill(byId("fleets"), ...(rows.length ? [table(headings, rows)] : []));
}

function fleetRow(name, { offered, failure_rate, failure_ci, predicted_failure_rate, silent_loss }) {
  const rate = (value) => (value === null ? "none" : number(value));
  const [low, high] = failure_ci ?? [0, 1];
  const interval = high - low < 1 ? `${number(low)} to ${number(high)}` : "too early";
  return [name, rate(failure_rate), interval, rate(predicted_failure_rate), count(offered), count(silent_loss)];
}

export function showPanels(state) {
  byId("totals").textContent =
    `Up ${duration(state.uptime)} · ${count(state.rounds)} rounds · ${count(state.delivered)} delivered`;
  for (const show of [showOutcomes, showIncidents, showFrame, showSettings]) show(state);
}
