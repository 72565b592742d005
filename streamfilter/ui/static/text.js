// Making elements and spelling numbers. Whatever comes from a topic or a file enters the page as text nodes only.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

// A sentence in which `this` is code.
export function sentence(text, className = "") {
  const parts = text.split("`").map((part, place) => (place % 2 ? element("code", {}, part) : part));
  return element("p", { className }, ...parts);
}

// Replaces the children only when `data` has changed, so that a selection or the focus outlasts an update.
const drawnFrom = new WeakMap();
export function fill(parent, data, draw) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(parent) === key) return;
  drawnFrom.set(parent, key);
  parent.replaceChildren(...draw(data).filter(Boolean));
}

export const whole = (count) => count.toLocaleString("en");
export const counted = (count, one, many = `${one}s`) => `${whole(count)} ${count === 1 ? one : many}`;

export function figure(number) {
  if (number == null) return "–";
  const size = Math.abs(number);
  if (size && (size < 1e-4 || size >= 1e12)) return number.toExponential(2).replace(/\.?0+e/, "e");
  return number.toLocaleString("en", size >= 1e5 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 5 });
}

export function chance(probability) {
  if (probability == null) return "–";
  return probability && probability < 0.001 ? probability.toExponential(0) : probability.toFixed(probability < 0.01 ? 3 : 2);
}

// Among twenty ordinary results one is below 0.05, so only far smaller chances get a colour.
export const tone = (probability) => (probability == null || probability >= 1e-3 ? "" : probability < 1e-5 ? "poor" : "check");
