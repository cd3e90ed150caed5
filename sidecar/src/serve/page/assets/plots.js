// The three running plots, which share their time axis.

import { clock, html, show, svg } from "./dom.js";
import { WINDOW_MS } from "./history.js";

const MARGIN = { left: 54, right: 6, top: 18, bottom: 18 };
const LETTER_WIDTH = 6.5;
/** The time axis is the shortest of these that holds the history. */
const SPANS_MS = [WINDOW_MS / 4, WINDOW_MS / 2, WINDOW_MS];

const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }).format;
const duration = (seconds) => (seconds < 1 ? `${number(seconds * 1000)} ms` : `${number(seconds)} s`);

const PLOTS = [
  {
    selector: "#rate",
    series: { decisions: "of names", versions: "of keys, locks and logs" },
    axis: linearAxis,
    format: number,
    labelsChanges: true,
  },
  {
    selector: "#latency",
    series: { median: "median", p99: "99th percentile" },
    axis: logarithmicAxis,
    format: duration,
  },
  {
    selector: "#rounds",
    series: { meanRounds: "mean", mostRounds: "most" },
    axis: linearAxis,
    format: number,
  },
];

/** An axis has its ticks, and gives a value's height from 0 to 1. */
function linearAxis(values) {
  const highest = Math.max(2, ...values);
  const power = 10 ** Math.floor(Math.log10(highest));
  const top = [1, 2, 4, 6, 8, 10].map((it) => it * power).find((it) => it >= highest);
  return { ticks: [0, top / 2, top], height: (value) => value / top };
}

function logarithmicAxis(values) {
  const low = Math.floor(Math.log10(Math.min(0.001, ...values)));
  const high = Math.ceil(Math.log10(Math.max(0.01, ...values)));
  const ticks = Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index));
  return { ticks, height: (value) => (Math.log10(value) - low) / (high - low) };
}

/** The legends give the figures at `pointerX`, or the latest if that is null. */
export function showPlots(history, pointerX) {
  if (history.points.length) PLOTS.forEach((plot) => showPlot(plot, history, pointerX));
}

function showPlot({ selector, series, axis, format, labelsChanges }, { points, events }, pointerX) {
  const box = document.querySelector(`${selector} svg`).getBoundingClientRect();
  const [left, right] = [MARGIN.left, box.width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, box.height - MARGIN.bottom];
  const [keys, latest] = [Object.keys(series), points.at(-1)];
  const values = points.flatMap((it) => keys.flatMap((key) => it[key] ?? []));
  const { ticks, height } = axis(values);
  const span = SPANS_MS.find((it) => it >= latest.time - points[0].time);
  const x = (time) => right - ((right - left) * (latest.time - time)) / span;
  const y = (value) => bottom - (bottom - top) * height(value);
  const frame = { x, y, span, left, right, top, bottom };

  const distance = (point) => Math.abs(box.left + x(point.time) - pointerX);
  const nearer = (a, b) => (distance(a) < distance(b) ? a : b);
  const pointed = pointerX === null ? null : points.reduce(nearer);
  const tones = ["first", "second"];
  show(
    `${selector} svg`,
    ...outages(points, frame),
    ...grid(ticks, format, frame),
    ...marks(events, labelsChanges, frame),
    ...keys.map((key, index) => svg("g", { class: tones[index] }, ...line(points, key, frame))).reverse(),
    ...(values.length ? [] : [placeholder(frame)]),
    ...(pointed ? [upright(x(pointed.time), frame, { class: "cursor" })] : []),
  );
  const entry = (key, index) => {
    const value = (pointed ?? latest)[key];
    const figure = html("b", {}, value === undefined ? "–" : format(value));
    return html("span", { class: tones[index] }, `${series[key]} `, figure);
  };
  const when = pointed ? [html("time", {}, clock(pointed.time))] : [];
  show(`${selector} .legend`, ...when, ...keys.map(entry));
}

function upright(x, { top, bottom }, attributes = {}) {
  return svg("line", { ...attributes, x1: x, x2: x, y1: top, y2: bottom });
}

function placeholder({ left, right, top, bottom }) {
  const place = { x: (left + right) / 2, y: (top + bottom) / 2 - 6, "text-anchor": "middle" };
  return svg("text", place, "no decisions measured");
}

function grid(ticks, format, { y, span, left, right, bottom }) {
  const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);
  return [
    ...ticks.flatMap((tick) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) }),
      text(left - 6, y(tick) + 4, "end", format(tick)),
    ]),
    text(left, bottom + 14, "start", `${span / 1000} s ago`),
    text((left + right) / 2, bottom + 14, "middle", `${span / 2000} s ago`),
    text(right, bottom + 14, "end", "now"),
  ];
}

/** Shades the times at which the member did not answer. */
function outages(points, { x, top, bottom }) {
  const sides = points.flatMap((point, index) => {
    const [from, to] = [x(point.time), x((points[index + 1] ?? point).time)];
    return point.isOutage ? `M${from} ${top}H${to}V${bottom}H${from}Z` : [];
  });
  return sides.length ? [svg("path", { class: "outage", d: sides.join("") })] : [];
}

/** A line for each change. Where labels would overlap, the earlier change keeps its own. */
function marks(events, withLabels, frame) {
  let labelledX = 0;
  const mark = ({ time, tone, text }) => {
    const x = frame.x(time);
    const group = svg("g", { class: `event ${tone}` }, upright(x, frame));
    if (withLabels && x - labelledX >= LETTER_WIDTH * text.length) {
      labelledX = x;
      group.append(svg("text", { x: x + 3, y: frame.top - 5, "text-anchor": "end" }, text));
    }
    return group;
  };
  return events.filter((event) => frame.x(event.time) >= frame.left).map(mark);
}

/** The line breaks where nothing was measured, and a point without neighbours is a dot. */
function line(points, key, { x, y }) {
  const has = (index) => points[index]?.[key] !== undefined;
  const [steps, dots] = [[], []];
  for (const [index, point] of points.entries()) {
    if (!has(index)) continue;
    const [cx, cy] = [x(point.time), y(point[key])];
    if (has(index - 1) || has(index + 1)) steps.push(`${has(index - 1) ? "L" : "M"}${cx} ${cy}`);
    else dots.push(svg("circle", { class: "dot", cx, cy, r: 2.5 }));
  }
  return [svg("path", { class: "series", d: steps.join("") }), ...dots];
}
