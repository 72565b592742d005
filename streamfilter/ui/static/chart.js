// The chart. Plotly reads markup in its texts, so it is given only numbers, times and the words in this file.

const KINDS = ["anomaly", "limit", "silent"];
const MOST_LABELS = 6;
const LABEL_PIXELS = 70;

let loading;
export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "plotly.min.js", onload: resolve });
    script.onerror = () => {
      loading = undefined;
      reject(new TypeError("the chart library did not load"));
    };
    document.head.append(script);
  });
  return loading;
}

// Plotly would shift a number of milliseconds into the browser's zone, but takes text as it is.
export const spellPlace = (data, place) => (data.dated ? new Date(place).toISOString().slice(0, -1) : place);

export function readPlace(data, text) {
  if (!data.dated) return Number(text);
  const [date, time = "00:00"] = String(text).split(/[ T]/);
  return Date.parse(`${date}T${time.includes(":") ? time : `${time}:00`}Z`);
}

function palette() {
  const style = getComputedStyle(document.documentElement);
  const names = ["card", "ink", "soft", "rule", "data", "signal", "forecast", "poor", "check"];
  return Object.fromEntries(names.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]));
}

const faded = (hex, opacity) => `rgba(${[1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16))},${opacity})`;

// A closed outline for each run of known bounds, with null between two.
function outlines(x, lower, upper, breaks = new Set()) {
  const shape = { x: [], y: [] };
  let run = [];
  const close = () => {
    const back = [...run].reverse();
    if (run.length > 1) {
      shape.x.push(...run.map((at) => x[at]), ...back.map((at) => x[at]), null);
      shape.y.push(...run.map((at) => upper[at]), ...back.map((at) => lower[at]), null);
    }
    run = [];
  };
  x.forEach((_, at) => {
    if (breaks.has(at) || lower[at] == null || upper[at] == null) close();
    if (lower[at] != null && upper[at] != null) run.push(at);
  });
  close();
  return shape;
}

const stripes = (spans) => ({ x: spans.flatMap(([from, to]) => [from, from, to, to, null]), y: spans.flatMap(() => [0, 1, 1, 0, null]), yaxis: "y2" });
const area = (name, shape, fillcolor) => ({ name, ...shape, mode: "lines", line: { width: 0 }, fill: "toself", fillcolor, hoverinfo: "skip" });

function broken(x, y, breaks) {
  const apart = (cells, filler) => cells.flatMap((cell, at) => (breaks.has(at) ? [filler, cell] : [cell]));
  return { x: apart(x, null), y: apart(y, null) };
}

const openAlerts = (data) => data.alerts.filter((alert) => alert.open && alert.start != null);
const limits = (data) => [...new Set(data.alerts.flatMap((alert) => (alert.open ? alert.limit ?? [] : [])))];
const crossings = (data) => openAlerts(data).filter((alert) => alert.limit != null && alert.crossing > data.x.at(-1));

// An open alert lasts to the last result. A silence begins after that, and gets a width that can be seen.
function openEnd(data, alert) {
  const last = data.x.at(-1);
  if (alert.kind !== "silent") return Math.max(alert.start, last);
  return Math.max(alert.start + (last - data.x[0]) / 25, ...data.forecast.x.slice(-1));
}

// A crossing may no more than double it.
function wholeRange(data) {
  const [from, last] = [data.x[0], data.x.at(-1)];
  const near = crossings(data).map((alert) => alert.crossing + (last - from) / 40).filter((place) => place - last <= last - from);
  const to = Math.max(last, ...data.forecast.x.slice(-1), ...openAlerts(data).map((alert) => openEnd(data, alert)), ...near);
  const margin = (to - from) / 100 || (data.dated ? 1000 : 1);
  return [from - margin, to + margin];
}

const within = ([from, to]) => (place) => place >= from && place <= to;

// Fits what is in view. Bands may no more than double it, and the very wide ones of a young series do not count.
function heightRange(data, range) {
  const inView = (x, ...columns) => columns.flatMap((cells) => cells.filter((cell, at) => cell != null && within(range)(x[at])));
  const { forecast } = data;
  const widths = data.lower.map((bound, at) => (bound == null ? NaN : data.upper[at] - bound));
  const sorted = Float64Array.from(widths.filter(Number.isFinite)).sort();
  const usual = (bounds) => bounds.map((bound, at) => (widths[at] <= 2 * sorted[sorted.length >> 1] ? bound : null));
  const bands = [...inView(data.x, usual(data.lower), usual(data.upper)), ...inView(forecast.x, forecast.lower, forecast.upper)];
  const found = [...inView(data.x, data.value, data.estimate), ...inView(forecast.x, forecast.middle)];
  const lines = found.length ? found : bands;
  if (!lines.length) return [0, 1];
  let [low, high] = [Math.min(...lines), Math.max(...lines)];
  const crossed = crossings(data).filter((alert) => within(range)(alert.crossing)).map((alert) => alert.limit);
  const near = limits(data).filter((limit) => crossed.includes(limit) || (limit > low - 2 * (high - low) && limit < high + 2 * (high - low)));
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const room = (high - low) / 2 || Infinity;
  [low, high] = [Math.max(Math.min(low, ...bands), low - room), Math.min(Math.max(high, ...bands), high + room)];
  const margin = (high - low) / 14 || Math.abs(high) / 100 || 1;
  return [low - margin, high + margin];
}

function forecastTraces(data, colors, hover) {
  const { x, middle, lower, upper } = data.forecast;
  const customdata = x.map((_, at) => [lower[at], upper[at]]);
  const bounded = lower.some((bound) => bound != null);
  const hovertemplate = bounded ? "forecast %{y:,.6~r} (%{customdata[0]:,.6~r} to %{customdata[1]:,.6~r})<extra></extra>" : hover("forecast");
  // The band and the line grow out of the last estimate.
  const start = data.estimate.at(-1) ?? null;
  const joined = x.length ? [data.x.at(-1), ...x] : [];
  const band = outlines(joined, [start, ...lower], [start, ...upper]);
  // One step's band may be thinner than a pixel.
  const whisker = x.length === 1 && bounded && { array: [upper[0] - middle[0]], arrayminus: [middle[0] - lower[0]], color: colors.forecast, thickness: 1.5, width: 4 };
  return [
    area("forecast band", band, faded(colors.forecast, 0.18)),
    { name: "forecast start", x: joined.slice(0, 2), y: [start, middle[0]], mode: "lines", line: { color: colors.forecast, width: 2 }, hoverinfo: "skip" },
    { name: "forecast", x, y: middle, customdata, hovertemplate, error_y: whisker || undefined, mode: x.length > 1 ? "lines" : "markers", line: { color: colors.forecast, width: 2 }, marker: { color: colors.forecast, size: 6 } },
  ];
}

function traces(data, range, colors, width) {
  const breaks = new Set(data.breaks);
  const hover = (name) => `${name} %{y:,.6~r}<extra></extra>`;
  const crowding = data.x.filter(within(range)).length / width;
  const ahead = crossings(data);
  const episodes = data.alerts.filter((alert) => alert.start != null);
  return [
    area("gaps", stripes(data.gaps), faded(colors.soft, 0.16)),
    area("alerts", stripes(episodes.map((alert) => [alert.start, alert.open ? openEnd(data, alert) : alert.end ?? alert.start])), faded(colors.poor, 0.09)),
    area("expected range", outlines(data.x, data.lower, data.upper, breaks), faded(colors.signal, 0.15)),
    ...forecastTraces(data, colors, hover),
    { name: "readings", x: data.x, y: data.value, mode: "markers", marker: { color: colors.data, opacity: 0.7, size: crowding > 0.8 ? 2.6 : crowding > 0.2 ? 3.6 : 5.5 }, hovertemplate: hover("reading") },
    { name: "estimate", ...broken(data.x, data.estimate, breaks), mode: "lines", line: { color: colors.signal, width: 1.8 }, hovertemplate: hover("estimate") },
    { name: "outliers", x: data.outliers.map((at) => data.x[at]), y: data.outliers.map((at) => data.value[at]), mode: "markers", marker: { color: colors.poor, size: 9, symbol: "circle-open", line: { width: 1.5 } }, hovertemplate: "outlier<extra></extra>" },
    { name: "crossing", x: ahead.map((alert) => alert.crossing), y: ahead.map((alert) => alert.limit), mode: "markers", marker: { color: colors.poor, size: 10, symbol: "diamond" }, hovertemplate: "the alert's forecast passes %{y:,.6~r}<extra></extra>" },
    { name: "alert starts", x: episodes.map((alert) => alert.start), y: episodes.map(() => 1), yaxis: "y2", cliponaxis: false, mode: "markers", marker: { color: colors.poor, size: 9, symbol: "triangle-down" }, hovertemplate: episodes.map((alert) => `${kindOf(alert)} alert<extra></extra>`) },
  ].map((trace) => ({ ...trace, x: trace.x.map((place) => (place == null ? null : spellPlace(data, place))) }));
}

const kindOf = (alert) => (KINDS.includes(alert.kind) ? alert.kind : "an");

function layout(data, range, colors, { clientWidth: width, clientHeight: height }) {
  const axis = { gridcolor: colors.rule, zeroline: false, automargin: true };
  const marked = data.alerts.filter((alert) => alert.start != null && within(range)(alert.start) && KINDS.includes(alert.kind));
  const labelSpan = ((range[1] - range[0]) * LABEL_PIXELS) / width;
  const isAtEdge = (place) => range[1] - place < labelSpan / 2;
  const label = (alert) => ({ text: alert.kind, x: spellPlace(data, alert.start), y: 1, yref: "paper", xanchor: isAtEdge(alert.start) ? "right" : "center", xshift: isAtEdge(alert.start) ? 8 : 0, yanchor: "bottom", yshift: 4, showarrow: false, font: { color: colors.poor, size: 11.5 } });
  const apart = marked.filter((alert, at) => !at || alert.start - marked[at - 1].start > labelSpan);
  return {
    width,
    height,
    margin: { l: 44, r: 8, t: 24, b: 28 },
    paper_bgcolor: colors.card,
    plot_bgcolor: colors.card,
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colors.soft },
    showlegend: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: colors.card, bordercolor: colors.rule, font: { color: colors.ink } },
    xaxis: { ...axis, type: data.dated ? "date" : "linear", range: range.map((place) => spellPlace(data, place)), showgrid: false, showline: true, linecolor: colors.soft, ticks: "outside", tickcolor: colors.soft, ticklen: 4, tickangle: 0, exponentformat: "none", spikecolor: colors.soft, spikethickness: -1, spikedash: "dot" },
    yaxis: { ...axis, range: heightRange(data, range), fixedrange: true, exponentformat: "SI", ticklabelstandoff: 6 },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    shapes: limits(data).map((limit) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit, line: { color: colors.poor, width: 1, dash: "4px,4px" } })),
    annotations: apart.slice(-MOST_LABELS).map(label),
  };
}

// `zoom` is two places or null. `onZoom` gets the same when the user changes it.
export async function draw(target, data, zoom, onZoom) {
  const [range, colors] = [zoom ?? wholeRange(data), palette()];
  const isNew = !target.layout;
  const settings = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };
  await Plotly.react(target, traces(data, range, colors, target.clientWidth), layout(data, range, colors, target), settings);
  target.onZoom = (change) => {
    const moved = Object.keys(change).some((key) => key.startsWith("xaxis.range"));
    if (moved) onZoom(target.layout.xaxis.range.map((end) => readPlace(data, end)));
  };
  if (isNew) {
    target.on("plotly_relayout", (change) => target.onZoom(change));
    target.on("plotly_doubleclick", () => onZoom(null));
  }
}

// The class and the words of each thing that the chart holds.
export function legend(data) {
  const has = (cells) => cells.some((cell) => cell != null);
  return [
    has(data.value) && ["dots data", "Readings"],
    has(data.estimate) && ["stroke signal", "Estimate"],
    has(data.lower) && ["band signal", "Expected range"],
    data.forecast.x.length && ["band stroke forecast", "Forecast"],
    data.gaps.length && ["band soft", "Gap"],
    data.outliers.length && ["ring poor", "Outlier"],
    data.alerts.length && ["band poor", "Alert"],
    limits(data).length && ["dashes poor", "Limit"],
    crossings(data).length && ["diamond poor", "Crossing"],
  ].filter(Boolean);
}
