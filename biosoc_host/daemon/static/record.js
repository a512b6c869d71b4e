// The view in which a recording is made: its form, the markers and the events, beside the live traces.

import { AveragePanel } from "./average.js";
import { request } from "./connection.js";
import { $, element, handle, remember, report, setText } from "./dom.js";
import { EventList } from "./events.js";
import { dateAndTime, timeOfDay } from "./format.js";
import { isStreaming } from "./readouts.js";

const METADATA = ["subject", "session", "task", "notes"];
const KEYS = [1, 2, 3, 4, 5, 6, 7, 8, 9];
const KEPT_EVENTS = 1000; // of triggers, and of markers
const LABEL_LENGTH = 256;

/** An entry of the metadata as text. A subject can be a table. */
function entry(metadata, key) {
  const value = Object.entries(metadata).findLast(([name]) => name.toLowerCase() === key)?.[1] ?? "";
  return typeof value === "object" ? Object.values(value).join(", ") : String(value);
}

/** A file name from the subject, the session, the task and the time. Null leaves it to the daemon. */
function automaticName(metadata, at) {
  const words = ["subject", "session", "task"].map((key) => entry(metadata, key).replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, ""));
  const start = words.filter(Boolean).map((word) => [...word].slice(0, 14).join(""));
  return start.length && !at ? [...start, dateAndTime(Date.now() / 1000).replace(" ", "_").replaceAll(":", "-")].join("_") : null;
}

export class RecordView {
  #status = null;
  #stream = null;
  #listed = null;

  constructor(traces) {
    this.traces = traces;
    this.list = new EventList($("live-events"), ({ time }) => timeOfDay(time));
    this.average = new AveragePanel(() => traces.screen.request.montage);
    const post = async (route) => (await request("POST", `recordings/${route}`)).file;
    handle($("record-form"), $("notice"), () => this.#start());
    handle($("stop"), $("notice"), async () => `Closed ${await post("stop")}. It is under Review.`);
    handle($("resume"), $("notice"), async () => `Going on in ${await post("resume")}.`);
    handle($("cancel"), $("notice"), async () => `Cancelled ${await post("cancel")}.`);
    handle($("give-up"), $("notice"), async () => `${await post("cancel")} stays as it is, under Review.`);
    handle($("mark-form"), $("notice"), () => this.#mark($("label").value.trim() || "marker"));
    $("label").maxLength = LABEL_LENGTH;
    $("subject").oninput = () => this.#showSubject();
    this.names = KEYS.map((key) => this.#keyField(key));
    this.#showKeys();
    const keys = KEYS.map((key) => [key, () => this.#press(key)]);
    this.shortcuts = { ...traces.shortcuts, ...Object.fromEntries(keys), m: () => $("mark").click() };
  }

  show(visible) {
    this.traces.show(visible);
  }

  take(message) {
    if (message.type === "average") return this.average.take(message);
    if (message.type !== "events") return this.traces.take(message);
    const all = [...this.traces.events, ...message.events].sort((a, b) => b.row - a.row);
    const counts = {};
    this.traces.events = all.filter(({ source }) => (counts[source] = (counts[source] ?? 0) + 1) <= KEPT_EVENTS);
  }

  update(status) {
    this.#status = status;
    if (status?.stream !== this.#stream) this.traces.events = [];
    this.#stream = status?.stream;
    if (this.#listed !== this.traces.events) {
      this.#listed = this.traces.events;
      this.list.set(this.#listed);
      this.average.offer(this.#listed);
    }
    this.traces.update(status);
    const { recording, scheduled, resumable } = status ?? {};
    const running = recording?.state === "recording";
    $("start").disabled = !isStreaming(status) || running;
    $("stop").disabled = !running;
    $("mark").disabled = !status?.channels.length;
    $("interrupted").hidden = !resumable;
    $("give-up").hidden = Boolean(scheduled); // which the same route would cancel first
    $("record-fields").hidden = running;
    $("running").hidden = !running;
    $("scheduled").hidden = !scheduled;
    if (running) {
      const facts = METADATA.filter((key) => entry(recording.metadata, key)).map((key) => `${key} ${entry(recording.metadata, key)}`);
      const until = recording.planned_end ? ` until ${dateAndTime(recording.planned_end)}` : "";
      setText($("running"), `Recording${until}: ${facts.join(", ") || "no subject"}.`);
    }
    if (scheduled) setText($("scheduled").firstChild, `${scheduled.file} starts at ${dateAndTime(scheduled.planned_start)}.`);
    this.#showSubject();
  }

  #showSubject() {
    const metadata = this.#status?.metadata ?? {};
    for (const key of METADATA) $(key).placeholder = entry(metadata, key);
    $("configured").hidden = !entry(metadata, "subject") || $("subject").value.trim() !== "" || $("record-fields").hidden;
    setText($("configured"), `The subject will be ${entry(metadata, "subject")}, from the configuration, unless you type another.`);
  }

  /** The form is emptied afterwards, so that nothing in it can reach the next file. */
  async #start() {
    const typed = (id) => $(id).value.trim() || null;
    const metadata = Object.fromEntries(METADATA.filter(typed).map((key) => [key, typed(key)]));
    const name = typed("name") ?? automaticName(metadata, typed("at"));
    const { file, state } = await request("POST", "recordings", { name, metadata, duration: typed("duration"), at: typed("at") });
    $("record-form").reset();
    this.traces.screen.part("plot").focus(); // out of the text fields, so that the number keys work
    return `${state === "scheduled" ? "Scheduled" : "Started"} ${file}.`;
  }

  async #mark(label) {
    const { file } = await request("POST", "markers", { label });
    return file ? `Marked “${label}” in ${file}.` : `Marked “${label}”, but nothing is being recorded.`;
  }

  #press(key) {
    report($("notice"), () => this.#mark(this.names[key - 1].value.trim() || key));
  }

  #keyField(key) {
    const field = element("input", { maxLength: LABEL_LENGTH, placeholder: key, oninput: () => this.#showKeys() });
    remember(field, `marker.${key}`);
    $("key-names").append(element("label", {}, `Key ${key}`, field));
    return field;
  }

  #showKeys() {
    const button = (key) => element("button", { onclick: () => this.#press(key) }, element("kbd", {}, key), ` ${this.names[key - 1].value}`);
    $("marker-keys").replaceChildren(...KEYS.filter((key) => this.names[key - 1].value.trim()).map(button));
  }
}
