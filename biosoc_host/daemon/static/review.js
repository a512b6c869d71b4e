// The view of stored recordings: their list, and the facts and downloads of the one that is open.

import { logIn, request } from "./connection.js";
import { $, element, handle, report, saveAs, setText } from "./dom.js";
import { count, duration, hertz, size } from "./format.js";
import { StoredTraces } from "./stored.js";

const startOf = (file) => file.start_time?.slice(0, 19).replace("T", " ") ?? "";

/** A few words, and their class. */
function health(file) {
  if (file.error) return [file.error, "bad"];
  const flagged = {};
  for (const [label, flags] of Object.entries(file.flags)) for (const flag of flags) (flagged[flag] ??= []).push(label);
  const planned = [null, "stopped", "duration reached"].includes(file.end_reason);
  const faults = [
    !planned && `ended early: ${file.end_reason}`,
    file.gaps && `${count(file.gaps, "gap")}, ${duration(file.lost_rows / file.sample_rate)} in all`,
    ...Object.entries(flagged).map(([flag, labels]) => `${flag}: ${labels.length > 3 ? count(labels.length, "channel") : labels.join(", ")}`),
  ].filter(Boolean);
  const text = [file.state === "recording" && "being recorded", faults.join("; ") || "no fault found"].filter(Boolean).join("; ");
  return [text, !planned || file.gaps || flagged.clipped ? "bad" : faults.length ? "warn" : "good"];
}

export class ReviewView {
  #files = [];
  #open = null;

  /** With `alone` there is no daemon, and a list of one recording opens it at once. */
  constructor(alone) {
    this.alone = alone;
    this.traces = new StoredTraces();
    $("file-filter").oninput = () => this.#list();
    $("back").onclick = () => this.#close();
    handle($("refresh"), $("library-notice"), () => this.#refresh());
    handle($("reload"), $("viewer-notice"), () => this.#openFile(this.#open));
    handle($("download"), $("viewer-notice"), () => this.#download("h5"));
    handle($("download-bdf"), $("viewer-notice"), () => this.#download("bdf"));
  }

  get shortcuts() {
    return this.#open ? this.traces.shortcuts : {};
  }

  show(visible) {
    if (visible) report($("library-notice"), () => this.#refresh());
    else if (this.#open) this.#toggle(null);
  }

  async #refresh() {
    const { files, total } = await (this.alone ? logIn("files") : request("GET", "files"));
    this.#files = files;
    this.#list();
    $("back").hidden = this.alone && total === 1;
    if ($("back").hidden) await this.#openFile(files[0].file);
    return total > files.length ? `These are the newest ${files.length} of ${total}.` : total ? "" : "The folder has no recordings yet.";
  }

  #list() {
    const words = $("file-filter").value.toLowerCase().split(/\s+/);
    const matches = (file) => words.every((word) => [file.file, file.subject, file.session, file.task].join(" ").toLowerCase().includes(word));
    const cell = (text, className = "") => element("td", { className }, text ?? "");
    const row = (file) => {
      const button = element("button", { disabled: Boolean(file.error) }, file.file);
      handle(button, $("library-notice"), () => this.#openFile(file.file));
      const minor = [file.session, file.task, startOf(file)].map((text) => cell(text, "minor"));
      const figures = [cell(file.error ? "" : duration(file.seconds)), cell(file.error ? "" : size(file.bytes), "minor")];
      return element("tr", {}, cell(button), cell(file.subject), ...minor, ...figures, cell(...health(file)));
    };
    $("files").replaceChildren(...this.#files.filter(matches).map(row));
  }

  async #openFile(name) {
    const file = await request("POST", "page/open", { file: name });
    const [text, className] = health(file);
    const facts = {
      Subject: file.subject || "none",
      Session: file.session,
      Task: file.task,
      Notes: file.notes,
      Start: startOf(file),
      Length: `${duration(file.seconds)}, ${size(file.bytes)}${file.parts > 1 ? ` in ${file.parts} parts` : ""}`,
      Source: `${count(file.channels, "channel")} at ${hertz(file.sample_rate)}${file.emulated ? ", EMULATED" : ""}`,
      Health: element("span", { className }, text),
    };
    const lines = Object.entries(facts).filter(([, value]) => value);
    $("facts").replaceChildren(...lines.flatMap(([key, value]) => [element("dt", {}, key), element("dd", {}, value)]));
    setText($("title"), file.file);
    setText($("viewer-notice"), file.unlisted_events ? `The list leaves out ${count(file.unlisted_events, "later event")}.` : "", "notice");
    if (this.alone) document.title = `${file.file} · biosoc`;
    $("reload").hidden = file.state !== "recording";
    this.#toggle(name);
    this.traces.open(file);
  }

  #toggle(name) {
    this.#open = name;
    $("viewer").hidden = !name;
    $("library").hidden = Boolean(name);
  }

  #close() {
    this.#toggle(null);
    $("file-filter").focus();
    report($("library-notice"), () => this.#refresh());
  }

  async #download(format) {
    setText($("viewer-notice"), "Preparing the download…", "notice");
    const { url } = await request("POST", "page/download", { file: this.#open, format });
    saveAs(url.slice(1));
    return "The download has begun.";
  }
}
