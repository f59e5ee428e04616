// Follows the station's stream of updates, and says so when that stops.
import { createCharts } from "./charts.js";
import { showPanels } from "./panels.js";
import { renewSearch } from "./search.js";
import { byId, element, fill } from "./text.js";

const VERSION = 1, MAX_POINTS = 300;
// An update comes every second. A station that hangs closes no connection, so silence counts too.
const SILENCE_MS = 5000, RETRY_MS = 1500;

const drawCharts = createCharts(byId("charts"));
let stream = null, timer = 0, points = [], now = 0, heardAt = null;

function showStatus(name, tone, alerts) {
  Object.assign(byId("status"), { textContent: name, className: `badge ${tone}` });
  document.title = `${name} · commonack station`;
  fill(byId("alerts"), ...alerts.map((text) => element("p.alert", text)));
}

function after(milliseconds, action) {
  clearTimeout(timer);
  timer = setTimeout(action, milliseconds);
}

function disconnect() {
  stream?.close();
  clearTimeout(timer);
}

function giveUp(name, reason) {
  disconnect();
  const since = heardAt ? ` What is shown is from ${heardAt.toLocaleTimeString()}.` : "";
  showStatus(name, "bad", [`${reason}${since} This page keeps trying.`]);
  document.body.classList.add("gone");
  after(RETRY_MS, connect);
}

const loseStation = () =>
  giveUp("No answer", "The station doesn't answer: it has stopped, its run has ended, or it can't be reached.");

function update(state, isFirst) {
  if (state.full) return giveUp("Busy", "The station has too many pages open.");
  if (state.version !== VERSION) return location.reload();
  after(SILENCE_MS, loseStation);
  // A stream starts with the whole history, which may be that of a restarted station.
  const kept = isFirst ? [] : points, newest = kept.at(-1)?.time ?? -Infinity;
  const added = state.points.filter((point) => point.time > newest).reverse();
  [points, now, heardAt] = [[...kept, ...added].slice(-MAX_POINTS), state.now, new Date()];
  document.body.classList.remove("gone");
  if (state.problems.length) showStatus("Unhealthy", "bad", state.problems);
  else showStatus("Healthy", "good", []);
  showPanels(state);
  drawCharts(points, now);
  renewSearch();
}

function connect() {
  disconnect();
  // A browser allows six connections to a host, so a hidden tab gives its own up.
  if (document.hidden) return;
  let updates = 0;
  stream = new EventSource("page/events");
  stream.onmessage = (event) => update(JSON.parse(event.data), updates++ === 0);
  stream.onerror = loseStation;
  after(SILENCE_MS, loseStation);
}

document.addEventListener("visibilitychange", connect);
window.addEventListener("resize", () => drawCharts(points, now));
connect();
