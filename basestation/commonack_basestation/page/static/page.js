// Follows the station's stream of updates, and says so when that stops.
import { createCharts } from "./charts.js";
import { showPanels } from "./panels.js";
import { showRun } from "./run.js";
import { renewSearch, suspendSearch } from "./search.js";
import { byId } from "./text.js";
import { judge, showHealth, showVerdict } from "./verdict.js";

const VERSION = 1, MAX_POINTS = 300;
// An update comes every second. A station that hangs closes no connection, so silence counts too.
const SILENCE_MS = 5000, RETRY_MS = 1500;

const drawCharts = createCharts(byId("charts"));
let stream = null, timer = 0, points = [], now = 0, heardAt = null, run = null;

function after(milliseconds, action) {
  clearTimeout(timer);
  timer = setTimeout(action, milliseconds);
}

function disconnect() {
  stream?.close();
  stream = null;
  clearTimeout(timer);
}

// Says why nothing of a station is up to date, and dims what is left of it.
function showNoStation(health, tone, title, evidence) {
  showHealth(health, tone);
  showVerdict(tone, { title, evidence });
  suspendSearch();
  document.body.classList.add("gone");
}

function giveUp(health, title, reason) {
  disconnect();
  const since = heardAt ? ` What is shown is from ${heardAt.toLocaleTimeString()}.` : "";
  showNoStation(health, "bad", title, `${reason}${since} This page keeps trying.`);
  after(RETRY_MS, connect);
}

const loseStation = () =>
  giveUp("No answer", "The station doesn't answer", "It has stopped, it hangs, or it can't be reached.");

function update(state, isFirst) {
  if (state.full) return giveUp("Station busy", "Too many pages are open", "Close some others.");
  if (state.version !== VERSION) return location.reload();
  after(SILENCE_MS, loseStation);
  // A stream starts with the whole history. In a run it goes on to the next scheme's station.
  const kept = isFirst ? [] : points.filter((point) => point.time >= state.now - state.uptime);
  const added = state.points.filter((point) => point.time > (kept.at(-1)?.time ?? -Infinity)).reverse();
  [points, now, heardAt] = [[...kept, ...added].slice(-MAX_POINTS), state.now, new Date()];
  document.body.classList.remove("gone");
  judge(state);
  showRun((run = state.run));
  showPanels(state);
  drawCharts(points, now);
  renewSearch();
}

// A run sends this while it has no station: between its schemes, and at its end.
function updateRun(status) {
  showRun((run = status));
  byId("totals").textContent = "";
  if (!run.ended) {
    after(SILENCE_MS, loseStation);
    return showNoStation("No station", "", "Waiting for the run's next step", "No station is running just now.");
  }
  disconnect();
  const evidence = `The run ended at ${new Date().toLocaleTimeString()}. Its summary stays here until you ` +
    "reload this page, and the charts are those of its last station.";
  showNoStation("Run ended", run.title === "Failed" ? "bad" : "", run.title, evidence);
}

function connect() {
  if (run?.ended || (run && stream)) return;
  disconnect();
  // A browser allows six connections to a host, so a hidden tab gives its own up, and then knows
  // nothing. That of a run keeps it, since the summary is sent only once.
  if (document.hidden && heardAt && !run) {
    document.title = "commonack";
    return;
  }
  let updates = 0;
  stream = new EventSource("page/events");
  stream.onmessage = (event) => {
    update(JSON.parse(event.data), updates++ === 0);
    if (document.hidden && stream) connect();
  };
  stream.addEventListener("run", (event) => updateRun(JSON.parse(event.data)));
  stream.onerror = loseStation;
  after(SILENCE_MS, loseStation);
}

document.addEventListener("visibilitychange", connect);
window.addEventListener("resize", () => drawCharts(points, now));
connect();
