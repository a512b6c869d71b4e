// A list of events that scrolls and filters.

import { element } from "./dom.js";

const MOST_LINES = 500;

export class EventList {
  #events = [];

  /** Builds itself into `root`. `timeOf(event)` gives the text of its time. With `go`, each line is a button. */
  constructor(root, timeOf, go = null) {
    Object.assign(this, { timeOf, go });
    const oninput = () => this.set(this.#events);
    this.filter = element("input", { type: "search", ariaLabel: "Filter events", placeholder: "Filter", oninput });
    const kinds = [new Option("all", ""), new Option("markers", "marker"), new Option("triggers", "trigger")];
    this.source = element("select", { ariaLabel: "Kind of event", oninput }, ...kinds, ...(go ? [new Option("gaps", "gap")] : []));
    this.list = element("ol", { className: "events", ariaLabel: "Events", tabIndex: 0 });
    root.append(element("div", { className: "row" }, this.filter, this.source), this.list);
  }

  /** Unless triggers are asked for, a run of them takes one line, so that it cannot push the markers out of sight. */
  set(events) {
    this.#events = events;
    const [text, source] = [this.filter.value.trim().toLowerCase(), this.source.value];
    const lines = [];
    for (const event of events) {
      if ((source && event.source !== source) || !event.label.toLowerCase().includes(text)) continue;
      const last = lines.at(-1);
      if (!source && !text && event.source === "trigger" && last?.event.source === "trigger") last.more++;
      else lines.push({ event, more: 0 });
    }
    const { scrollTop } = this.list;
    const rest = lines.length > MOST_LINES ? [element("li", { className: "hint" }, "There are more: use the filter.")] : [];
    this.list.replaceChildren(...lines.slice(0, MOST_LINES).map((line) => this.#line(line)), ...rest);
    this.list.scrollTop = scrollTop;
  }

  #line({ event, more }) {
    const label = element("span", { className: "label", title: event.label }, more ? `${event.label} and ${more} more` : event.label);
    const parts = [element("time", {}, this.timeOf(event)), label];
    const line = this.go ? element("button", { onclick: () => this.go(event) }, ...parts) : element("div", {}, ...parts);
    return element("li", { className: ["trigger", "gap"].includes(event.source) ? event.source : "" }, line);
  }
}
