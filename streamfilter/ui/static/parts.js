// The page's lists and cards, each made from the server's data.

import { chance, counted, element, figure, sentence, tone, whole } from "./text.js";

const SVG = "http://www.w3.org/2000/svg";

export function seriesLink(series, className, ...children) {
  const link = element("a", { href: `?${new URLSearchParams({ series })}`, className }, ...children);
  link.dataset.series = series;
  return link;
}

const id = (series) => element("bdi", { title: series }, series);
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
    element("span", { className: "named" }, id(row.series), detail),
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

export function about({ t, status, firing }) {
  return [t && `Latest: ${t}`, status && status !== "ok" && element("span", { className: "badge check" }, status), ...firing.map(badge)];
}

export function alertCause(alert) {
  const figures = (numbers) => numbers.map(figure).join(", ");
  if (alert.limit) return `limit ${figures(alert.limit)}${alert.crosses_at ? `, crossing at ${alert.crosses_at}` : ""}`;
  if (alert.value) return `read ${figures(alert.value)}${alert.expected ? `, expected ${figures(alert.expected)}` : ""}`;
  return alert.kind === "silent" ? "no readings" : "";
}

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
  return reasons.map((each) => element("div", { className: "reason" },
    element("p", { className: "line" }, element("code", {}, each.reason), element("b", {}, whole(each.count))),
    element("p", {}, each.message),
    each.value && element("pre", {}, each.value),
    element("p", { className: "about" }, each.key && id(each.key), each.key && each.origin && " · ", each.origin)));
}

export function model({ found, hint }) {
  if (!found) return [sentence("Choose a series to see its model.", "about")];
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
