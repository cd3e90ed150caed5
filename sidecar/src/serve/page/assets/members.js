// The members: a ring with an arrow for each suspicion, and the same as a table.

import { html, show, svg } from "./dom.js";

const WIDTH = 346;
const MEMBER_RADIUS = 20;
/** From a member's centre to the middle of its label, sideways and upwards. */
const LABEL_OFFSET = { x: 60, y: 36 };

export function showMembers({ snapshot, isUnreachable }) {
  const members = snapshot.members.map((member, index, all) => {
    const isOwn = member.id === snapshot.member;
    const state = isUnreachable ? (isOwn ? "unreachable" : "unknown") : member.state;
    // What a silent member last said is stale.
    const isHeard = !isUnreachable && state !== "silent";
    const suspects = isHeard ? member.suspects : [];
    return { ...member, ...place(index, all.length), isOwn, state, isHeard, suspects };
  });
  showPicture(members);
  show("#rows", ...members.map((member) => row(member, isUnreachable)));
}

/** Clockwise from the top. Two members stand side by side. */
function place(index, count) {
  const angle = 2 * Math.PI * (index / count - (count === 2 ? 0.5 : 0.25));
  const radius = count === 1 ? 0 : Math.max(96, 14 * count);
  const [x, y] = [radius * Math.cos(angle), radius * Math.sin(angle)];
  // The label goes outside the ring: above or below, or else beside.
  const isBeside = count > 5 && Math.abs(Math.sin(angle)) < 0.3;
  const label = isBeside
    ? { x: x + Math.sign(x) * LABEL_OFFSET.x, y }
    : { x: count > 5 ? x * 1.12 : x, y: y + (y < -1 ? -LABEL_OFFSET.y : LABEL_OFFSET.y) };
  return { x, y, label };
}

function showPicture(members) {
  const pairs = members.flatMap((from) => members.map((to) => [from, to]));
  const suspects = (from, to) => from.suspects.includes(to.id);
  const trusts = (from, to) => from.isHeard && !suspects(from, to);
  const links = pairs.filter(([a, b]) => a.id < b.id && trusts(a, b) && trusts(b, a));
  const suspicions = pairs.filter(([from, to]) => from !== to && suspects(from, to));
  show(
    "#picture",
    ...links.map(([a, b]) => svg("line", { class: "link", x1: a.x, y1: a.y, x2: b.x, y2: b.y })),
    ...suspicions.map(([from, to]) => arrow(from, to, suspects(to, from))),
    ...members.map(circle),
  );
  const top = Math.min(...members.map((it) => it.y)) - 54;
  const bottom = Math.max(...members.map((it) => it.y)) + 54;
  const width = Math.max(WIDTH, ...members.map((it) => 2 * it.label.x + 80));
  const viewBox = [-width / 2, top, width, bottom - top].join(" ");
  document.querySelector("#picture").setAttribute("viewBox", viewBox);
}

/** The two arrows of a mutual suspicion each keep to their right. */
function arrow(from, to, isMutual) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const [start, tip] = [MEMBER_RADIUS + 6, Math.hypot(dx, dy) - MEMBER_RADIUS - 7];
  const turn = `rotate(${(Math.atan2(dy, dx) * 180) / Math.PI})`;
  const transform = `translate(${from.x} ${from.y}) ${turn} translate(0 ${isMutual ? 4 : 0})`;
  return svg(
    "g",
    { class: "suspicion", transform },
    svg("title", {}, `${from.id} suspects ${to.id}`),
    svg("path", { d: `M${start} 0H${tip - 6}` }),
    svg("polygon", { points: `${tip},0 ${tip - 9},-3.5 ${tip - 9},3.5` }),
  );
}

function circle({ id, state, isOwn, x, y, label }) {
  return svg(
    "g",
    { class: `member ${state}` },
    ...(isOwn ? [svg("circle", { class: "own", cx: x, cy: y, r: MEMBER_RADIUS + 4 })] : []),
    svg("circle", { cx: x, cy: y, r: MEMBER_RADIUS }),
    svg("text", { class: "id", x, y }, id),
    svg("text", { class: "state", ...label }, state),
  );
}

function row({ id, state, isOwn, isHeard, suspects, open_instances, lag }, isUnreachable) {
  const cells = [
    isOwn ? `${id} (this)` : id,
    state,
    isHeard ? suspects.join(", ") || "none" : "–",
    isHeard ? open_instances.toLocaleString("en") : "–",
    isOwn || isUnreachable ? "–" : lag.toLocaleString("en"),
  ];
  return html("tr", { class: state }, ...cells.map((cell) => html("td", {}, cell)));
}
