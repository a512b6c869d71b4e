// The traces with their labels and display controls. The live view has one, and so has the viewer of recordings.

import { $, element, remember, setOptions, setText, step } from "./dom.js";
import { number, steps } from "./format.js";
import { MARGIN, PIXELS_PER_CM, drawTraces } from "./traces.js";

const SCALES = steps(1, 500_000);
const LEAST_LANE_PIXELS = 10;
const [ALL_LANES, MOST_BINS] = [1024, 4096];
const TWELVE_LEAD_SET = "RA LA LL V1 V2 V3 V4 V5 V6";
const CHOICES = ["montage", "custom", "highpass", "lowpass", "mains", "count"];

export class Screen {
  /** What the server says of the lanes that it sends. */
  layout = { lanes: [], total: 0, page: 0, count: 1, notes: [] };
  /** The lane of the spectrum, the average and the cursors. */
  selected = 0;
  /** Whether the scale has been set, by the user or by `fit`. */
  scaled = false;
  #page = 0;
  #picture = null;
  #drawing = false;
  #montageChosen = false;

  /** Builds itself into the section `root`. `ask` is called when other data are needed. */
  constructor(root, ask) {
    root.querySelector(".toolbar").append($("display-template").content.cloneNode(true));
    root.querySelector(".toolbar").after($("screen-template").content.cloneNode(true));
    this.legend = element("span");
    const swatch = (kind, text) => element("span", { className: `swatch ${kind}` }, text);
    root.querySelector("footer").prepend(this.legend, swatch("", "no samples"), swatch("clipped", "clipped"), swatch("stepped", "offset step"));
    this.part = (name) => root.querySelector(`.${name}`);
    this.field = (name) => root.querySelector(`[name="${name}"]`);
    this.ask = ask;
    this.#fillControls(root.id);
    this.part("lanes").onkeydown = (event) => this.#moveSelection(event);
    new ResizeObserver(() => this.part("plot").clientWidth && ask()).observe(this.part("plot"));
    this.shortcuts = {
      a: () => this.fit(),
      "+": () => step(this.field("scale"), -1),
      "=": () => step(this.field("scale"), -1),
      "-": () => step(this.field("scale"), 1),
      pageup: () => this.#turn(-1),
      pagedown: () => this.#turn(1),
    };
  }

  /** The part of a request that says which lanes to send, and how. */
  get request() {
    const value = (name) => this.field(name).value;
    const fit = Math.max(Math.floor(this.#room / LEAST_LANE_PIXELS), 1);
    return {
      montage: value("montage") === "custom" ? value("custom") : value("montage"),
      match: value("match"),
      page: this.#page,
      count: Number(value("count")) || fit,
      bins: Math.min(Math.max(Math.round(this.part("plot").clientWidth * devicePixelRatio), 100), MOST_BINS),
      ...Object.fromEntries(["highpass", "lowpass", "mains"].map((name) => [name, Number(value(name))])),
    };
  }

  /** The same on every page, even if the last is not full. */
  get laneHeight() {
    return this.#room / Math.max(Math.min(this.layout.count, this.layout.total), 1);
  }

  get #room() {
    return this.part("plot").clientHeight - MARGIN.top - MARGIN.bottom;
  }

  /** Uses the montage of a configuration, or else the twelve leads if `labels` are their set, unless the user has ever chosen one. */
  suggestMontage(name, labels) {
    if (this.#montageChosen) return;
    if (!name && labels.join(" ") === TWELVE_LEAD_SET) name = "12-lead";
    const known = [...this.field("montage").options].some(({ value }) => value === name);
    this.field("montage").value = known ? name : name ? "custom" : "recorded";
    if (name && !known) this.field("custom").value = name;
    this.field("custom").hidden = this.field("montage").value !== "custom";
  }

  setLayout(layout) {
    const { lanes, total, page, count, reference, centred, notes } = layout;
    const changed = JSON.stringify(lanes) !== JSON.stringify(this.layout.lanes);
    const { selected } = this;
    const chosen = this.layout.lanes[selected]?.label;
    this.layout = layout;
    this.#page = page;
    if (changed) {
      const found = [chosen, "II"].map((name) => lanes.findIndex(({ label }) => label === name)); // II is the usual lead for the rhythm
      this.selected = found.find((lane) => lane >= 0) ?? 0;
      this.part("lanes").replaceChildren(...lanes.map(({ label }, lane) => this.#laneButton(label, lane)));
    }
    const every = Math.ceil(LEAST_LANE_PIXELS / this.laneHeight - 1e-6);
    [...this.part("lanes").children].forEach((button, lane) => button.classList.toggle("crowded", lane % every > 0));
    this.part("lanes").style.setProperty("--slots", Math.min(count, total));
    this.part("lanes").style.setProperty("--lane", `${this.laneHeight}px`);
    this.part("pager").hidden = total <= count;
    setText(this.part("pager").querySelector("output"), `${page * count + 1}–${page * count + lanes.length}/${total}`);
    setText(this.part("notes"), notes.join(" "));
    setText(this.legend, `Positive is up. Centred on ${centred ? "the mean" : "0 µV"}.${reference && ` Reference: ${reference}.`}`);
    this.#markSelected();
    if (this.selected !== selected) this.ask();
  }

  /** `badge(lane)` gives a word and a class for each lane. */
  setBadges(badge) {
    this.layout.lanes.forEach((lane, index) => {
      const [word, className] = badge(lane);
      setText(this.part("lanes").children[index].lastChild, word, `badge ${className}`);
    });
  }

  select(lane) {
    if (lane === this.selected || !this.layout.lanes[lane]) return;
    this.selected = lane;
    this.#markSelected();
    this.ask();
  }

  /** Draws a picture as traces.js describes it, at the next chance. Without one, it draws the last again. */
  draw(picture = this.#picture) {
    this.#picture = picture;
    if (this.#drawing || !picture) return;
    this.#drawing = true;
    requestAnimationFrame(() => {
      this.#drawing = false;
      const how = { scale: Number(this.field("scale").value), laneHeight: this.laneHeight, centred: this.layout.centred, selected: this.selected };
      drawTraces(this.part("axes"), this.part("traces"), { ...this.#picture, ...how });
      this.part("plot").dispatchEvent(new CustomEvent("drawn", { detail: this.#picture }));
    });
  }

  /** Suits the scale to most lanes, so that one loose electrode does not flatten the rest. */
  fit() {
    const { envelope, first, end } = this.#picture ?? {};
    const reaches = Array.from({ length: envelope?.lanes ?? 0 }, (_, lane) => envelope.extent(lane, first, end).reach)
      .filter(Number.isFinite)
      .sort((a, b) => a - b);
    if (!reaches.length) return;
    const wanted = (1.1 * reaches[Math.floor(reaches.length * 0.7)] * PIXELS_PER_CM) / this.laneHeight;
    this.field("scale").value = SCALES.find((scale) => scale >= wanted) ?? SCALES.at(-1);
    this.scaled = true;
    this.draw();
  }

  #fillControls(key) {
    const corner = (open) => (value) => (value ? `${number(value)} Hz` : open);
    setOptions(this.field("scale"), SCALES, (value) => (value < 1000 ? `${value} µV/cm` : `${value / 1000} mV/cm`));
    setOptions(this.field("highpass"), [0, 0.05, 0.1, 0.5, 1, 2, 5, 10, 20, 100], corner("DC"));
    setOptions(this.field("lowpass"), [0, 15, 30, 40, 70, 100, 150, 500, 3000], corner("open"));
    setOptions(this.field("count"), [0, 10, 20, 32, ALL_LANES], (lanes) => ({ 0: "what fits", [ALL_LANES]: "overview" })[lanes] ?? `${lanes} a page`);
    this.field("scale").value = 1000;
    const kept = CHOICES.filter((name) => remember(this.field(name), `${key}.${name}`));
    this.#montageChosen = kept.includes("montage");
    this.field("custom").hidden = this.field("montage").value !== "custom";
    const choose = ({ target }) => {
      this.#montageChosen ||= target.name === "montage";
      this.field("custom").hidden = this.field("montage").value !== "custom";
      this.#page = 0;
      this.ask();
    };
    for (const name of CHOICES) this.field(name).onchange = choose;
    this.field("match").oninput = choose;
    this.field("scale").onchange = () => {
      this.scaled = true;
      this.draw();
    };
    this.field("fit").onclick = () => this.fit();
    this.field("more").onclick = ({ target }) => (target.ariaExpanded = target.ariaExpanded !== "true");
    this.field("previous").onclick = () => this.#turn(-1);
    this.field("next").onclick = () => this.#turn(1);
  }

  #turn(pages) {
    this.#page = Math.max(Math.min(this.#page + pages, Math.ceil(this.layout.total / this.layout.count) - 1), 0);
    this.ask();
  }

  #laneButton(label, lane) {
    const name = element("span", { className: "name" }, label);
    return element("button", { title: label, ariaLabel: label, onclick: () => this.select(lane) }, name, element("span", { className: "badge" }));
  }

  /** Tab stops at one lane and the arrow keys reach the others, so that 160 of them are no obstacle. */
  #markSelected() {
    [...this.part("lanes").children].forEach((button, lane) => {
      button.ariaPressed = lane === this.selected;
      button.tabIndex = lane === this.selected ? 0 : -1;
    });
  }

  #moveSelection(event) {
    const by = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    if (!by) return;
    event.preventDefault();
    this.select(this.selected + by);
    this.part("lanes").children[this.selected].focus();
  }
}
