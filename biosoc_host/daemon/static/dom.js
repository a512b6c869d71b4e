// Text from users and from the daemon reaches the page through these helpers only, and never as markup.

import { sentence } from "./format.js";

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves unchanged text alone, so that a selection survives and a screen reader does not repeat it. */
export function setText(node, text, className = node.className) {
  if (node.textContent !== text) node.textContent = text;
  node.className = className;
}

export function setOptions(select, values, describe = String) {
  select.replaceChildren(...values.map((value) => new Option(describe(value), value)));
}

/** Runs `action`, and shows in `notice` the words that it returns, or its failure. */
export async function report(notice, action) {
  // Words about an earlier action would seem to be about this one. A space keeps the line's height.
  setText(notice, notice.textContent && "\u00a0", "notice");
  try {
    setText(notice, (await action()) ?? "", "notice");
  } catch (error) {
    setText(notice, sentence(error.message), "notice bad");
  }
}

/** Has a form's submit, or a button's click, `report` an action. */
export function handle(node, notice, action) {
  node.addEventListener(node.matches("form") ? "submit" : "click", (event) => {
    event.preventDefault();
    report(notice, action);
  });
}

/** Moves the choice of a select `by` so many options. */
export function step(select, by) {
  select.selectedIndex = Math.min(Math.max(select.selectedIndex + by, 0), select.length - 1);
  select.dispatchEvent(new Event("change", { bubbles: true }));
}

/** Has a field keep its value across reloads. Returns whether it had one. */
export function remember(field, key) {
  const [kept, initial] = [localStorage.getItem(key), field.value];
  if (kept !== null) field.value = kept;
  if (field.selectedIndex === -1) field.value = initial;
  field.addEventListener("change", () => localStorage.setItem(key, field.value));
  return kept !== null;
}

export const saveAs = (href, download = "") => element("a", { href, download }).click();

const theme = getComputedStyle(document.documentElement);
export const style = (name) => theme.getPropertyValue(`--${name}`);

/** Gives a canvas one pixel for each of the screen's. */
export function fitToScreen(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
}

/** A cleared drawing context in CSS pixels, as sharp as the screen allows. */
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  fitToScreen(canvas);
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = `11px ${style("mono")}`;
  pen.textBaseline = "middle";
  return { pen, width, height };
}
