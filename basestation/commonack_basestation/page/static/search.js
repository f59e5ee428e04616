// The search for one device. Its answer is renewed for as long as it is shown.
import { byId, duration, element, fill, prose, table, unverified } from "./text.js";

const RENEW_MS = 2000, PATIENCE_MS = 5000;
// `questions` counts those asked, so that a slow answer can't replace that of a later one.
let wanted = "", askedAt = 0, questions = 0, isSuspended = false;

function headline({ verdict, quiet_for, since_start, uplinks }) {
  const time = duration(quiet_for);
  if (verdict === "acknowledged") return ["good", `is heard and acknowledged, last ${time} ago`];
  if (verdict === "unacknowledged") return ["warn", `is heard, but its last uplink, ${time} ago, got no ACK`];
  if (uplinks.length && verdict === "not heard") return ["bad", `is not heard any more: no uplink accepted for ${time}`];
  if (uplinks.length) return ["warn", `has been silent for ${time}`];
  if (verdict === "heard earlier") return ["warn", `was heard earlier, but has been silent for at least ${time}`];
  const span = since_start ? `since the station's start, ${time} ago` : `in the last ${time}`;
  return ["warn", `is not heard: no uplink accepted ${span}`];
}

function note({ text, age, past, ...rest }) {
  const when = age === null ? "" : element("strong", `${past ? "Earlier, " : ""}${duration(age)} ago: `);
  return element(past ? "p.hint" : "p", rest.unverified ? unverified() : "", when, ...prose(text));
}

// A gateway may leave out any figure.
function reception({ gateway, rssi, snr, sf }) {
  const figures = [[rssi, `${rssi} dBm`], [snr, `SNR ${snr} dB`], [sf, `SF${sf}`]];
  return [gateway, ...figures.filter(([value]) => value !== null).map(([, text]) => text)].join(", ");
}

function uplinkTable(uplinks) {
  const headings = ["Uplink", "Result", "Seq", "Boot", "From"];
  const rows = uplinks.map(({ age, fate, seq, boot, address }) => [`${duration(age)} ago`, fate, seq, boot, address]);
  if (uplinks.some((uplink) => uplink.best_reception)) {
    headings.push("Best gateway, as it reports");
    uplinks.forEach(({ best_reception: best }, n) => rows[n].push(best ? reception(best) : ""));
  }
  return table(headings, rows);
}

function show(answer) {
  if (answer.error) return fill(byId("answer"), element("p.bad", answer.error));
  const [tone, verdict] = headline(answer);
  fill(
    byId("answer"),
    element(`p.${tone}`, element("strong", `Device ${answer.device} (${answer.decimal}) ${verdict}.`)),
    element("p.hint", answer.reading),
    ...answer.notes.map(note),
    ...(answer.uplinks.length ? [uplinkTable(answer.uplinks)] : []),
  );
}

async function ask() {
  const question = ++questions;
  if (!wanted) return fill(byId("answer"));
  if (isSuspended) return fill(byId("answer"), element("p", "No station answers, so nothing can be looked up."));
  askedAt = Infinity;
  let answer;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    answer = await (await fetch(`page/device?${new URLSearchParams({ id: wanted })}`, { signal })).json();
  } catch {
    answer = { error: "The station doesn't answer." };
  }
  if (question !== questions) return;
  askedAt = performance.now();
  show(answer);
}

export function renewSearch() {
  const isDue = isSuspended || performance.now() - askedAt > RENEW_MS;
  isSuspended = false;
  if (isDue) ask();
}

// Takes the answer down, since it can no longer be kept true.
export function suspendSearch() {
  isSuspended = true;
  ask();
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  wanted = byId("device").value.trim();
  fill(byId("answer"), element("p.hint", "Asking the station…"));
  ask();
});
