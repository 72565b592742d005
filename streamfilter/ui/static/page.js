// Asks the server each second, and keeps the series, the value and the zoom in the address.

import { draw, legend, loadPlotly, readPlace, spellPlace } from "./chart.js";
import * as parts from "./parts.js";
import { byId, counted, element, fill, sentence, whole } from "./text.js";

const PAUSE_MS = 1000;
const STILL_MS = 2500; // that the list keeps its order after the pointer has moved over it

let overview = null;
let detail = { series: null }; // the last answer about the chosen series
let rows = 50;
let lost = false; // the server does not answer
let pointedAt = -Infinity;
let dragging = false;
let listed = ""; // what the list was asked for

const chosen = (name) => new URLSearchParams(location.search).get(name);

function choose(changes, { replace = false } = {}) {
  const query = new URLSearchParams(location.search);
  for (const [name, text] of Object.entries(changes)) text == null ? query.delete(name) : query.set(name, text);
  history[replace ? "replaceState" : "pushState"](null, "", `?${query}`);
}

async function ask(route, query) {
  const reply = await fetch(`api/${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(15000) });
  return reply.json();
}

// Runs `job` again and again. The function returned runs it at once, and outdates the run that is under way.
function repeat(job) {
  let timer;
  let turn = 0;
  return async function again() {
    clearTimeout(timer);
    const mine = ++turn;
    try {
      await job(() => mine === turn);
    } finally {
      if (mine === turn) timer = setTimeout(again, document.hidden ? 10 * PAUSE_MS : detail.searching ? PAUSE_MS / 4 : PAUSE_MS);
    }
  };
}

const updateOverview = repeat(async (isCurrent) => {
  const query = { q: byId("search").value, rows };
  const answer = await ask("overview", query).catch(() => null);
  if (!isCurrent()) return;
  lost = !answer?.series;
  if (!lost) {
    overview = answer;
    showList(query);
    showCards();
    if (chosen("series") == null && overview.series.length && overview.progress === 1) {
      choose({ series: overview.series[0].series }, { replace: true });
      updateSeries();
    }
  }
  showState();
  showEmpty();
});

const updateSeries = repeat(async (isCurrent) => {
  const series = chosen("series");
  if (series !== detail.series) {
    detail = { series };
    byId("series").classList.add("stale");
    markChosen();
  }
  if (series == null) return showSeries();
  const query = { series, value: chosen("value") ?? 0, stamp: detail.stamp ?? "" };
  const [answer] = await Promise.all([ask("chart", query), loadPlotly()]).catch(() => []);
  if (!isCurrent() || dragging) return;
  if (!answer) return detail.chart || showSeries(); // or another series' chart would stay
  if (answer.stamp && answer.stamp === detail.stamp) return;
  if (answer.searching && detail.chart && !detail.searching) return; // the server had dropped this history
  detail = { series, ...answer };
  await showSeries();
});

function showState() {
  const loading = overview?.progress < 1;
  const [text, tone] = lost || overview.outage ? ["Disconnected", "poor"] : loading ? [`Loading ${Math.floor(100 * overview.progress)}%`, "check"] : overview.total ? ["Live", "good"] : ["Waiting", "check"];
  fill(byId("state"), text, () => [text]);
  byId("state").className = `badge ${tone}`;
  const trouble = lost
    ? "`streamfilter ui` does not answer. Start it again, and this page goes on by itself."
    : overview.outage && `${overview.outage[0].toUpperCase()}${overview.outage.slice(1)}. The page goes on by itself once that is mended.`;
  fill(byId("notices"), [trouble, overview?.notices ?? []], ([first, others]) => [
    first && sentence(first, "notice poor"),
    ...others.map((notice) => sentence(notice, "notice check")),
  ]);
}

function showList(query) {
  const list = byId("list");
  const items = new Map([...list.children].map((item) => [item.firstChild.dataset.series, item]));
  const still = performance.now() - pointedAt < STILL_MS && listed === JSON.stringify(query) && items.size;
  listed = JSON.stringify(query);
  const wanted = overview.series.map((row) => {
    const item = items.get(row.series) ?? element("li", {}, parts.seriesLink(row.series, "row"));
    fill(item.firstChild, row, parts.seriesRow);
    return item;
  });
  if (!still) {
    const focused = document.activeElement;
    if (wanted.length !== items.size || wanted.some((item, place) => item !== list.children[place])) list.replaceChildren(...wanted);
    if (list.contains(focused)) focused.focus({ preventScroll: true });
  }
  const { matches, total } = overview;
  byId("matches").textContent = `${query.q.trim() ? `${whole(matches)} of ` : ""}${whole(total)} series`;
  byId("order").hidden = !overview.series.some((row) => row.surprise != null);
  fill(byId("list-end"), { query: query.q.trim(), matches, shown: wanted.length, total: total > 0 }, parts.listEnd);
  markChosen();
}

function markChosen() {
  for (const link of byId("list").querySelectorAll("a")) link.ariaCurrent = link.dataset.series === chosen("series") ? "true" : null;
}

const body = (card) => byId(card).querySelector(".body");

function showCards() {
  const { title, hints, open_alerts: open, dead_letters: reasons } = overview;
  const letters = reasons.reduce((sum, each) => sum + each.count, 0);
  fill(byId("title"), title, () => [title]);
  document.title = [chosen("series"), title, "streamfilter"].filter(Boolean).join(" · ");
  Object.assign(byId("alert-total"), { textContent: counted(open, "open alert"), className: "poor", hidden: !open });
  Object.assign(byId("letter-total"), { textContent: counted(letters, "dead letter"), className: "check", hidden: !letters });
  fill(body("alerts"), { shown: overview.alerts, total: open, hint: hints.alerts }, parts.alerts);
  fill(body("dead-letters"), { reasons, hint: hints.dead_letters }, parts.deadLetters);
  showModel();
}

const showModel = () => fill(body("model"), { found: detail.chart?.model, hint: overview?.hints.model }, parts.model);

function emptiness() {
  if (detail.error) return ["This series cannot be shown", `${detail.error}.`];
  if (lost || overview?.outage) return ["Not connected", "The line above says what to do."];
  if (!overview) return ["Loading…", ""];
  if (overview.progress === 1 && !overview.total) return ["No results yet", overview.hints.results];
  if (detail.series != null && detail.searching !== false) return ["Looking for this series…", "Its results appear as they are found."];
  if (overview.progress < 1) return ["Reading the results…", "Choose a series, or wait for the most surprising one."];
  if (detail.series != null) return ["No results for this series", "Check its id, or choose one from the list. New results appear by themselves."];
  return ["Choose a series", "Pick one from the list."];
}

function showEmpty() {
  fill(byId("empty"), emptiness(), ([heading, cure]) => [element("h2", {}, heading), sentence(cure, "about")]);
}

function chosenZoom(data) {
  const [from, to] = ["from", "to"].map((name) => readPlace(data, chosen(name) ?? NaN));
  return from < to ? [from, to] : null;
}

function zoomTo(zoom) {
  const [from, to] = (zoom ?? []).map((place) => spellPlace(detail.chart, place));
  choose({ from, to }, { replace: true });
  setTimeout(showSeries); // not from inside Plotly's own handler
}

async function showSeries() {
  const data = detail.chart;
  byId("series").classList.remove("stale");
  byId("shown").hidden = !data;
  byId("empty").hidden = Boolean(data);
  showEmpty();
  showModel();
  if (!data) return;
  const zoom = chosenZoom(data);
  const extent = detail.searching ? "Looking for earlier results…" : `${detail.partial ? "The last " : ""}${counted(data.x.length, "result")}.`;
  fill(byId("name"), detail.series, (series) => [series]);
  fill(byId("about"), { t: data.latest.t, status: data.latest.status }, parts.about);
  fill(byId("firing"), data.alerts.filter((alert) => alert.open), parts.firing);
  fill(byId("tiles"), data.latest, parts.tiles);
  fill(byId("values"), [data.names, data.place], ([names, place]) =>
    names.map((name, value) => names.length > 1 && element("button", { type: "button", value, ariaPressed: `${value === place}` }, name)));
  fill(byId("legend"), legend(data), (keys) => keys.map(([kind, name]) => element("li", {}, element("i", { className: `key ${kind}` }), name)));
  fill(byId("notes"), [extent, data.zone && `Times are in ${data.zone}.`, ...data.notes].filter(Boolean).join(" "), (text) => [sentence(text)]);
  byId("reset").hidden = !zoom;
  byId("zoom-hint").hidden = Boolean(zoom);
  await draw(byId("chart"), data, zoom, zoomTo);
}

function open(series) {
  if (series !== chosen("series")) choose({ series, value: null, from: null, to: null });
  updateSeries();
  const { top } = byId("series").getBoundingClientRect();
  if (top < 0 || top > innerHeight / 3) byId("series").scrollIntoView({ behavior: "smooth" });
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-series]");
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey)) {
    event.preventDefault();
    open(link.dataset.series);
  } else if (event.target.matches("#values button")) {
    choose({ value: event.target.value });
    updateSeries();
  } else if (event.target.id === "more") {
    rows = Math.min(4 * rows, 1000);
    updateOverview();
  } else if (event.target.id === "reset") {
    zoomTo(null);
  }
});
byId("search").addEventListener("input", () => {
  rows = 50;
  updateOverview();
});
byId("search").addEventListener("keydown", (event) => event.key === "Enter" && document.querySelector("aside a")?.click());
byId("list").addEventListener("pointermove", () => (pointedAt = performance.now()));
byId("chart").addEventListener("pointerdown", () => (dragging = true), true);
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => (dragging = false), true);
addEventListener("popstate", () => {
  detail.stamp = "";
  updateSeries();
});
document.addEventListener("visibilitychange", () => document.hidden || (updateOverview(), updateSeries()));
// Plotly's own watch of the window misses a change that comes while it draws.
new ResizeObserver(() => detail.chart && setTimeout(showSeries)).observe(byId("chart"));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", showSeries);

updateOverview();
updateSeries();
loadPlotly().catch(() => {}); // while the results are read; a chart tries again
