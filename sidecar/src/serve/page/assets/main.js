// Polls the member that served the page, and shows what it says.

import { clock, html, show } from "./dom.js";
import { History, POLL_INTERVAL_MS } from "./history.js";
import { showMembers } from "./members.js";
import { showPlots } from "./plots.js";

/** A member that is frozen or cut off refuses nothing: it only stays quiet. */
const POLL_TIMEOUT_MS = 3000;

const history = new History();
let pointerX = null;

async function fetchSnapshot() {
  try {
    const signal = AbortSignal.timeout(POLL_TIMEOUT_MS);
    const response = await fetch("page/snapshot.json", { signal });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const snapshot = await fetchSnapshot();
  setTimeout(poll, POLL_INTERVAL_MS);
  history.add(Date.now(), snapshot);
  showReadiness(history);
  if (history.snapshot) {
    showHeader(history.snapshot);
    showMembers(history);
  }
  show("#events", ...history.events.map(eventItem).reverse());
  showPlots(history, pointerX);
}

function showHeader({ cluster, member, members, algorithm, pacing, version }) {
  show("#member", `member ${member} of ${members.length}`);
  const settings = Object.entries({ cluster, algorithm, pacing, version });
  show("#settings", settings.filter(([, value]) => value).map((it) => it.join(" ")).join(" · "));
}

function readiness({ snapshot, heardAt, isUnreachable }) {
  if (!snapshot) return ["unreachable", "No answer", "The member does not answer. Still trying."];
  const { member, members, not_ready_reason } = snapshot;
  if (isUnreachable) {
    const others = members.length > 1 ? " The others may be running: try their pages." : "";
    const since = `Member ${member}, which serves this page, last answered at ${clock(heardAt)}.`;
    return ["unreachable", "No answer", `${since} The page resumes when it is back.${others}`];
  }
  if (not_ready_reason !== null) return ["not-ready", "Not ready", not_ready_reason];
  const voting = members.filter((it) => it.state === "voting").length;
  const count = `${voting} of ${members.length}`;
  return ["ready", "Ready", `Member ${member} votes and reaches a majority: ${count} voting.`];
}

function showReadiness(history) {
  const [tone, verdict, reason] = readiness(history);
  document.querySelector("#readiness").className = tone;
  show("#readiness", html("strong", {}, verdict), " ", html("span", {}, reason));
  const member = history.snapshot ? ` member ${history.snapshot.member}` : "";
  document.title = `${verdict} · yolmt${member}`;
}

function eventItem({ time, tone, text, reason }) {
  const words = reason ? `${text}: ${reason}` : text;
  return html("li", { class: tone }, html("time", {}, clock(time)), " ", words);
}

function pointAt(x) {
  pointerX = x;
  showPlots(history, pointerX);
}

const plots = document.querySelector("#plots");
plots.addEventListener("pointermove", (event) => pointAt(event.clientX));
plots.addEventListener("pointerleave", () => pointAt(null));
addEventListener("resize", () => pointAt(null));
poll();
