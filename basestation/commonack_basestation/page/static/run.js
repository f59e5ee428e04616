// A run's results: those of the scheme that is under way, the earlier ones, and at last the summary.
import { byId, count, element, fill, number, prose, table } from "./text.js";

function figures({ failure_ci: [low, high], predicted_failure_rate: predicted, ...outcomes }) {
  const interval = high - low < 1 ? `95% interval ${number(low)} to ${number(high)}` : "Too early for an interval";
  return [
    ["Measured failure", number(outcomes.failure_rate), interval],
    predicted === null
      ? ["Predicted failure", "none", "The summary will say why"]
      : ["Predicted failure", number(predicted), "From the settings and the load"],
    ["Messages settled", count(outcomes.offered), "Acknowledged, or given up"],
    ["Silently lost", count(outcomes.silent_loss), "After a false ACK"],
  ].map(([name, value, hint]) => element("div", name, element("strong", value), element("span.hint", hint)));
}

export function showRun(run) {
  byId("run").hidden = !run;
  if (!run) return;
  byId("run-title").textContent = run.ended ? "Summary" : `This run: ${run.title}`;
  const waiting = run.ended ? [] : [element("p.hint", "No message has been settled yet.")];
  fill(byId("figures"), ...(run.outcomes?.offered ? figures(run.outcomes) : waiting));
  fill(byId("results"), ...run.tables.map(([header, sections]) => table(header, ...sections)));
  fill(byId("warnings"), ...run.warnings.map((text) => element("li", ...prose(text))));
}
