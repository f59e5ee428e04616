// The top of the page: the verdict on the network, and apart from it the health of the station.
import { byId, duration, element, fill, prose, unverified } from "./text.js";

// After this many seconds and rounds with no uplink, nothing shows that the network works.
const QUIET_SECONDS = 10, QUIET_ROUNDS = 10;

// Each finding has a `title`, and may have `evidence`, `advice` and a `doubt`.
export function showVerdict(tone, ...findings) {
  byId("verdict").className = tone;
  fill(byId("verdict"), ...findings.map(({ title, evidence, advice, doubt }) => element(
    "div",
    element("h2", title),
    evidence ? element("p", ...prose(evidence)) : "",
    advice ? element("p", element("strong", "What to do: "), ...prose(advice)) : "",
    doubt ? element("p.hint", unverified(), doubt) : "",
  )));
  document.title = `${findings[0].title} · commonack`;
}

export function showHealth(name, tone, problems = []) {
  Object.assign(byId("status"), { textContent: name, className: `badge ${tone}` });
  fill(byId("alerts"), ...problems.map((text) => element("p.alert", text)));
}

export function judge({ problems, troubles, quiet_for: quiet, run, settings, uptime }) {
  if (problems.length) showHealth("Station unhealthy", "bad", problems);
  else showHealth("Station running", "");
  // A run knows when messages fail. A stranger's datagrams must not hide that.
  const isExplained = troubles.some((trouble) => trouble.reason !== "wrong_key");
  const found = run?.trouble && !isExplained ? [run.trouble, ...troubles] : troubles;
  if (found.length) return showVerdict(found.every((one) => one.doubt) ? "warn" : "bad", ...found);
  if (problems.length) {
    return showVerdict("warn", { title: "The station has a problem", evidence: "It sees no other trouble in the network." });
  }
  if (quiet === null) {
    return showVerdict("", {
      title: "No uplink has been decoded yet",
      evidence: `The station has listened for ${duration(uptime)}. A device sends only when it has a message, ` +
        "and only after it has verified a frame.",
    });
  }
  if (quiet > Math.max(QUIET_SECONDS, (QUIET_ROUNDS * settings.round_ms) / 1000)) {
    return showVerdict("", { title: "The network is quiet", evidence: `The last uplink was decoded ${duration(quiet)} ago.` });
  }
  showVerdict("good", {
    title: "No trouble seen",
    evidence: "Uplinks are being decoded and acknowledged. A station can't count those that it never hears.",
  });
}
