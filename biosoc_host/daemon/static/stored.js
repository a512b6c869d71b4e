// The traces of a stored recording: moving and zooming by time of day, and cursors that measure.

import { request } from "./connection.js";
import { $, element, handle, setText } from "./dom.js";
import { Envelope } from "./envelope.js";
import { EventList } from "./events.js";
import { duration, hertz, rounded, sentence, steps, wallClock } from "./format.js";
import { Screen } from "./screen.js";
import { MARGIN } from "./traces.js";

const DAY = 86_400;
const TICKS = [...steps(1e-5, 10), 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, DAY, 2 * DAY, 7 * DAY, 30 * DAY, 365 * DAY];
const LEAST_ROWS = 16;
const FIRST_SECONDS = 10;

export class StoredTraces {
  #file = null;
  /** The rows at the edges of the picture. */
  #first = 0;
  #end = 1;
  #cursors = [];
  #reply = null;
  #waiting = false;
  #outdated = false;

  constructor() {
    this.screen = new Screen($("stored"), () => this.#move(this.#first, this.#rows));
    this.list = new EventList($("stored-events"), ({ row }) => this.#timeOf(row, 0), ({ row }) => this.#goTo(row));
    $("zoom-in").onclick = () => this.#zoom(0.5);
    $("zoom-out").onclick = () => this.#zoom(2);
    $("zoom-all").onclick = () => this.#move(0, Infinity);
    $("scroll").oninput = () => this.#move(Number($("scroll").value), this.#rows);
    handle($("goto-form"), $("viewer-notice"), () => this.#goTo(this.#rowAt($("goto").value)));
    this.#connectPointer(this.screen.part("plot"));
    this.shortcuts = {
      ...this.screen.shortcuts,
      "[": () => this.#zoom(0.5),
      "]": () => this.#zoom(2),
      home: () => this.#move(0, Infinity),
      arrowleft: () => this.#move(this.#first - this.#rows / 4, this.#rows),
      arrowright: () => this.#move(this.#first + this.#rows / 4, this.#rows),
      c: () => this.#placeCursor(this.#first + this.#rows / 2),
      ",": () => this.#nudgeCursor(-1),
      ".": () => this.#nudgeCursor(1),
    };
  }

  /** A recording that has grown keeps its place. */
  open(file) {
    const same = this.#file?.file === file.file && this.#file.start === file.start;
    this.#file = file;
    if (!same) {
      [this.#cursors, this.#reply, this.screen.scaled] = [[], null, false];
      this.screen.suggestMontage(file.montage, file.labels);
    }
    this.list.set(file.events);
    this.screen.part("plot").focus();
    this.#move(same ? this.#first : 0, same ? this.#rows : Infinity);
  }

  get #rows() {
    return this.#end - this.#first;
  }

  /** Shows the old bins in their new places at once, and asks for new ones. */
  #move(first, rows) {
    if (!this.#file) return;
    const all = Math.max(this.#file.rows, LEAST_ROWS);
    rows = Math.min(Math.max(rows, LEAST_ROWS), all);
    this.#first = Math.min(Math.max(first, 0), all - rows);
    this.#end = this.#first + rows;
    Object.assign($("scroll"), { max: all - rows, value: this.#first, disabled: rows >= all });
    const { date, time } = wallClock(this.#clockAt(this.#first));
    setText($("span"), `${duration(rows / this.#file.sample_rate)} from ${date} ${time}`);
    this.#draw();
    this.#fetch();
  }

  #zoom(factor, around) {
    around ??= this.#cursors.findLast((row) => row >= this.#first && row < this.#end) ?? this.#first + this.#rows / 2;
    const rows = Math.max(this.#rows * factor, LEAST_ROWS);
    this.#move(around - ((around - this.#first) * rows) / this.#rows, rows);
  }

  #goTo(row) {
    const rows = Math.min(this.#rows, FIRST_SECONDS * this.#file.sample_rate);
    this.#cursors = [Math.round(row)];
    this.#move(row - rows / 2, rows);
  }

  /** One request at a time, so that dragging cannot pile them up. */
  async #fetch() {
    this.#outdated = true;
    if (this.#waiting) return;
    this.#waiting = true;
    while (this.#outdated) {
      this.#outdated = false;
      const file = this.#file;
      const rows = { first: Math.floor(this.#first), end: Math.ceil(this.#end) + 1 };
      try {
        const reply = await request("POST", "page/picture", { file: file.file, ...rows, ...this.screen.request });
        if (file !== this.#file) continue;
        this.#reply = { envelope: new Envelope(reply.edges, reply.values, reply.lanes.length), events: reply.events, ...rows };
        this.screen.setLayout(reply);
      } catch (error) {
        this.#reply = null;
        setText(this.screen.part("notes"), sentence(error.message));
      }
      this.#draw();
      if (!this.screen.scaled) this.screen.fit();
    }
    this.#waiting = false;
  }

  #draw() {
    const { envelope = null, events = [] } = this.#reply ?? {};
    const current = this.#reply?.first === Math.floor(this.#first) && this.#reply.end === Math.ceil(this.#end) + 1;
    this.screen.draw({ envelope, events, current, first: this.#first, end: this.#end, ticks: this.#ticks(), cursors: this.#cursors });
    this.#measure(envelope);
  }

  /** Seconds since 1970 on the clocks of the place where it was recorded. */
  #clockAt(row) {
    const { start, sample_rate: rate, utc_offsets: offsets } = this.#file;
    return start + row / rate + (offsets.findLast(([first]) => first <= row) ?? offsets[0])[1];
  }

  #timeOf(row, digits) {
    const { date, time } = wallClock(this.#clockAt(row), digits);
    return this.#file.seconds > DAY / 2 ? `${date.slice(5)} ${time}` : time;
  }

  /** The first row after the picture's start at which the clocks showed `text`, or else the first of all. */
  #rowAt(text) {
    const [, date, hours, minutes, seconds = 0] = /^(?:(\d{4}-\d\d-\d\d)[ T])?([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?$/.exec(text.trim()) ?? [];
    if (!hours) throw new Error("give a time like 03:15, 03:15:20.5 or 2026-03-01 03:15");
    const { rows, sample_rate: rate } = this.#file;
    for (const from of [this.#first, 0]) {
      let clock = (date ? Date.parse(date) / 1000 : Math.floor(this.#clockAt(from) / DAY) * DAY) + hours * 3600 + minutes * 60 + Number(seconds);
      if (!date && clock < this.#clockAt(from)) clock += DAY;
      let row = from + (clock - this.#clockAt(from)) * rate;
      row += (clock - this.#clockAt(row)) * rate; // if summer time began or ended between
      if (row >= 0 && row < rows) return row;
    }
    throw new Error(`the recording runs from ${this.#timeOf(0, 0)} to ${this.#timeOf(rows, 0)}`);
  }

  #ticks() {
    const rate = this.#file.sample_rate;
    const wanted = (this.#rows / rate) * (120 / Math.max(this.screen.part("plot").clientWidth, 240));
    const tick = TICKS.find((seconds) => seconds >= wanted) ?? TICKS.at(-1);
    const start = this.#clockAt(this.#first);
    const ticks = [];
    for (let row = this.#first + (Math.ceil(start / tick) * tick - start) * rate; row < this.#end; row += tick * rate) {
      const { date, time } = wallClock(this.#clockAt(row), Math.max(Math.ceil(-Math.log10(tick) - 1e-9), 0));
      ticks.push({ row, text: tick >= DAY || time === "00:00:00" ? date : tick >= 60 ? time.slice(0, 5) : time });
    }
    return ticks;
  }

  #placeCursor(row) {
    this.#cursors = [...(this.#cursors.length < 2 ? this.#cursors : []), Math.min(Math.round(row), this.#file.rows - 1)];
    this.#draw();
  }

  #nudgeCursor(by) {
    if (!this.#cursors.length) return;
    const row = this.#cursors.pop() + by * Math.ceil(this.#rows / 400);
    this.#placeCursor(Math.max(row, 0));
  }

  /** A bin of several rows has a range, and so has a difference from it. */
  #measure(envelope) {
    const { layout, selected } = this.screen;
    const rate = this.#file.sample_rate;
    const range = (low, high) => (low === high ? `${rounded(low)} µV` : `${rounded(low)} to ${rounded(high)} µV`);
    const values = this.#cursors.map((row) => envelope?.valueAt(selected, row));
    const lines = this.#cursors.map((row, index) => {
      const volts = values[index] ? `, ${range(values[index].low, values[index].high)}` : "";
      return ["AB"[index], this.#timeOf(row, Math.ceil(Math.log10(rate))) + volts];
    });
    if (lines.length === 2) {
      const [[a, b], seconds] = [values, (this.#cursors[1] - this.#cursors[0]) / rate];
      const often = seconds && Math.abs(seconds) < 60 ? ` (${hertz(Number(Math.abs(1 / seconds).toPrecision(4)))})` : "";
      const volts = a && b ? `, ${range(b.low - a.high, b.high - a.low)}` : "";
      lines.push(["B − A", `${seconds < 0 ? "−" : ""}${duration(Math.abs(seconds))}${often}${volts}`]);
    }
    if (!lines.length) lines.push(["A, B", "Click a trace twice, or press C."]);
    $("cursors").replaceChildren(...lines.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
    setText($("cursor-channel"), layout.lanes[selected]?.label ?? "");
  }

  #connectPointer(plot) {
    const rowAt = ({ clientX }) => this.#first + ((clientX - plot.getBoundingClientRect().left) / plot.clientWidth) * this.#rows;
    let drag = null;
    plot.onpointerdown = (event) => {
      drag = { x: event.clientX, row: rowAt(event), moved: false };
      plot.setPointerCapture(event.pointerId);
    };
    plot.onpointermove = (event) => {
      if (drag && (drag.moved ||= Math.abs(event.clientX - drag.x) > 4)) this.#move(this.#first + drag.row - rowAt(event), this.#rows);
    };
    plot.onpointerup = (event) => {
      if (drag && !drag.moved) {
        this.screen.select(Math.floor((event.clientY - plot.getBoundingClientRect().top - MARGIN.top) / this.screen.laneHeight));
        this.#placeCursor(drag.row);
      }
      drag = null;
    };
    plot.onpointercancel = () => (drag = null);
    plot.onwheel = (event) => {
      event.preventDefault();
      const [across, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 30 : 1));
      if (Math.abs(across) > Math.abs(down)) this.#move(this.#first + (across / plot.clientWidth) * this.#rows, this.#rows);
      else this.#zoom(2 ** (down / 200), rowAt(event));
    };
  }
}
