// The page's lists and cards, each made from the server's data.

import { chance, counted, element, figure, sentence, tone, whole } from "./text.js";

const SVG = "http://www.w3.org/2000/svg";

export function seriesLink(series, className, ...children) {
  const link = element("a", { href: `?${new URLSearchParams({ series })}`, className }, ...children);
  link.dataset.series = series;
  return link;
}

// Ids often differ only at their ends, so a long one wraps, after a slash if it can.
const id = (series) => element("bdi", { title: series }, ...series.split(/(?<=\/)/).flatMap((part) => [part, element("wbr")]));
const badge = (kind) => element("span", { className: "badge poor" }, kind);

function spark(readings) {
  const known = readings.filter((reading) => reading != null);
  const low = Math.min(...known);
  const span = Math.max(...known) - low;
  const steps = readings.map((reading, place) => {
    if (reading == null) return "";
    const point = `${62 - 3.15 * (readings.length - 1 - place)},${span ? 20 - (18 * (reading - low)) / span : 11}`;
    return readings[place - 1] == null ? `M${point}h0` : `L${point}`;
  });
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS(SVG, tag));
  svg.setAttribute("viewBox", "0 0 64 22");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", steps.join(""));
  svg.append(path);
  return svg;
}

export function seriesRow(row) {
  const last = row.readings.at(-1);
  const detail = element("span", { className: "about", title: row.t }, last == null ? "no reading" : figure(last), ...row.alerts.map(badge));
  return [
    id(row.series),
    detail,
    spark(row.readings),
    element("span", { className: `chance ${tone(row.surprise)}`, title: "The least probable of its last 20 results" }, chance(row.surprise)),
  ];
}

export function tiles(latest) {
  const tile = (name, text, className = "") => element("div", {}, element("dt", {}, name), element("dd", { className }, text));
  const surprise = latest.rarity ?? latest.p_value;
  const numbers = [["Reading", latest.value], ["Expected", latest.expected], ["Estimate", latest.estimate]];
  return [
    ...numbers.filter(([, number]) => number != null).map(([name, number]) => tile(name, figure(number))),
    surprise != null && tile(latest.rarity == null ? "p-value" : "Rarity", chance(surprise), tone(surprise)),
  ];
}

export function about({ t, status }) {
  return [t && `Latest: ${t}`, status && status !== "ok" && element("span", { className: "badge check" }, status)];
}

function alertCause({ kind, column, t, limit, crosses_at: crossing, value, expected }) {
  const which = column ? `${column} ` : "";
  if (limit != null && crossing && crossing !== t) return `${which}forecast to pass ${figure(limit)} at ${crossing}`;
  if (limit != null) return `${which}passed ${figure(limit)}`;
  if (value != null) return `${which}read ${figure(value)}${expected == null ? "" : `, expected ${figure(expected)}`}`;
  return kind === "silent" ? "no readings" : "";
}

export const firing = (open) => open.map((alert) =>
  element("li", {}, badge(alert.kind), element("span", {}, alertCause(alert)), element("span", { className: "about" }, alert.t && `open since ${alert.t}`)));

export function alerts({ shown, total, hint }) {
  if (!total) return [sentence(hint || "None is open.", "about")];
  const row = (alert) => seriesLink(alert.series, "alert",
    element("span", { className: "line" }, id(alert.series), badge(alert.kind)),
    element("span", { className: "about" }, alertCause(alert)),
    element("span", { className: "about" }, alert.t && `since ${alert.t}`));
  return [...shown.map(row), total > shown.length && sentence(`And ${whole(total - shown.length)} older ones.`, "about")];
}

export function deadLetters({ reasons, hint }) {
  if (!reasons.length) return [sentence(hint || "No reading has been rejected lately.", "about")];
  const reason = (each) => element("div", { className: "reason" },
    element("p", { className: "line" }, element("code", {}, each.reason), element("b", {}, whole(each.count))),
    element("p", {}, each.message),
    each.value && element("pre", {}, each.value),
    element("p", { className: "about" }, each.key && id(each.key), each.key && each.origin && " · ", each.origin));
  return [...reasons.map(reason), hint && sentence(hint, "about")];
}

export function model({ found, hint }) {
  if (!found) return [sentence("It is shown with a series' chart.", "about")];
  const pairs = [...Object.entries(found.settings ?? {}), ...Object.entries(found.params ?? {}).map(([name, number]) => [name, figure(number)])];
  const unnamed = "These results do not name their model. Add `model,version` to `--fields`.";
  return [
    found.name || found.version
      ? element("p", { className: "line" }, element("b", {}, `${found.name ?? ""}`), element("code", { className: "about" }, `${found.version ?? ""}`))
      : sentence(unnamed, "about"),
    found.replaces && element("p", { className: "about" }, `The latest result was made by another version, ${found.replaces}.`),
    element("dl", {}, ...pairs.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)])),
    !pairs.length && hint && sentence(hint, "about"),
  ];
}

export function listEnd({ query, matches, shown, total }) {
  if (query && !matches) {
    return [
      sentence(total ? "No listed series matches." : "", "about"),
      element("p", {}, seriesLink(query, "further", "Look for this exact id in older results")),
    ];
  }
  if (matches <= shown) return [];
  return [shown < 1000 ? element("button", { id: "more", type: "button" }, "Show more") : sentence(`Search to find the other ${counted(matches - shown, "series", "series")}.`, "about")];
}
