// The search for one device. Its answer is renewed for as long as it is shown.
import { byId, duration, element, fill, prose, table, unverified } from "./text.js";

const VERDICTS = {
  acknowledged: ["good", "is heard and acknowledged"],
  unacknowledged: ["warn", "is heard, but its last uplink got no ACK"],
  "heard earlier": ["warn", "was heard earlier"],
  "not heard": ["bad", "is not heard"],
};
const RENEW_MS = 3000;
let wanted = "", askedAt = 0;

function show(answer) {
  if (answer.error) return fill(byId("answer"), element("p.bad", answer.error));
  const [tone, verdict] = VERDICTS[answer.verdict];
  const rows = answer.uplinks.map(({ age, fate, seq, boot, address }) =>
    [`${duration(age)} ago`, fate, seq, boot, address]);
  fill(
    byId("answer"),
    element(`p.${tone}`, element("strong", `Device ${answer.device} (${answer.decimal}) ${verdict}.`)),
    ...answer.notes.map((note) => element("p", note.unverified ? unverified() : "", ...prose(note.text))),
    ...(rows.length ? [table(["Uplink", "Result", "Seq", "Boot", "From"], rows)] : []),
  );
}

async function ask() {
  const text = wanted;
  askedAt = performance.now();
  if (!text) return fill(byId("answer"));
  let answer;
  try {
    const response = await fetch(`page/device?${new URLSearchParams({ id: text })}`);
    answer = await response.json();
  } catch {
    answer = { error: "The station doesn't answer." };
  }
  if (text === wanted) show(answer);
}

export function renewSearch() {
  if (wanted && performance.now() - askedAt > RENEW_MS) ask();
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  wanted = byId("device").value.trim();
  ask();
});
