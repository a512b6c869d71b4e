// The view in which channels and the rate are set. Nothing changes before the user has seen what will.

import { request } from "./connection.js";
import { $, element, handle, report, saveAs, setOptions, setText } from "./dom.js";
import { count } from "./format.js";
import { isStreaming } from "./readouts.js";

const CAP_NAMES = { "10-20": "10-20 cap", "10-10-32": "10-10 cap", "10-10-64": "10-10 cap", "12-lead": "Twelve-lead ECG" };
const MOST_FILE_BYTES = 48_000;

/** Shows the changes, and resolves to whether the user wants them. */
function confirmed(changes) {
  const where = (labels) => labels.slice(0, 4).join(", ") + (labels.length > 4 ? ` and ${labels.length - 4} more` : "");
  const cells = ({ setting, before, after, channels }) =>
    setting === "power_down"
      ? ["in use", ...(after === "on" ? ["yes", "no"] : ["no", "yes"]), where(channels)]
      : [setting.replaceAll("_", " "), before, after, setting === "label" ? "" : where(channels)];
  const row = (change) => element("tr", {}, ...cells(change).map((text) => element("td", {}, text)));
  const labelsLast = changes.toSorted((a, b) => (a.setting === "label") - (b.setting === "label"));
  $("changes").replaceChildren(...labelsLast.map(row));
  $("confirm").returnValue = "";
  $("confirm").showModal();
  return new Promise((done) => $("confirm").addEventListener("close", () => done($("confirm").returnValue === "yes"), { once: true }));
}

/** Some editors save UTF-16, or the old code page of Windows. */
async function textOf(file) {
  if (file.size > MOST_FILE_BYTES) throw new Error(`${file.name} is too large for a configuration: the limit is 48 kB`);
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  const text = new TextDecoder(encoding).decode(bytes);
  return text.includes("\ufffd") ? new TextDecoder("windows-1252").decode(bytes) : text;
}

const fetchSettings = () => Promise.all([request("GET", "page/choices"), request("GET", "settings")]);

export class SetupView {
  /** For each channel, its `applied` settings and the `fields` that edit them. */
  #rows = [];
  #rate = null;
  #choices = null;
  #status = null;
  /** The state that the settings were last fetched for, and the reply that is shown, both as JSON. */
  #loaded = null;
  #shown = null;
  #fetches = 0;
  #visible = false;

  constructor() {
    const notice = $("setup-notice");
    handle($("preset-form"), notice, () => this.#change({ preset: $("preset").value }));
    handle($("cap-form"), notice, () => this.#name(this.#choices.caps[$("cap").value], $("cap").value === "12-lead" ? "ecg" : "eeg"));
    handle($("labels-form"), notice, () => {
      const text = $("labels").value;
      return this.#name(text.split(/[,;\t]/.test(text) ? /[,;\t]/ : /\s/).map((label) => label.trim()).filter(Boolean));
    });
    handle($("channel-form"), notice, () => this.#change(this.#edits()));
    handle($("discard"), notice, () => this.#load());
    handle($("save-config"), notice, () => this.#save());
    $("load-config").onclick = () => $("config-file").click();
    $("config-file").onchange = async ({ target }) => {
      await report(notice, async () => this.#change({ config: await textOf(target.files[0]) }));
      target.value = "";
    };
    $("rate").oninput = $("channel-form").oninput = () => this.#showEdits();
    for (const name of ["kind", "gain"]) {
      $(`every-${name}`).onchange = ({ target }) => {
        for (const { fields } of target.value ? this.#rows : []) fields[name].value = target.value;
        this.#showEdits();
      };
    }
  }

  show(visible) {
    this.#visible = visible;
    this.update(this.#status);
  }

  /** Follows what others change, unless that would lose the user's edits. */
  update(status) {
    this.#status = status;
    const recording = status?.recording?.state === "recording";
    $("apply-preset").disabled = $("load-config").disabled = !this.#choices || !isStreaming(status) || recording;
    $("save-config").disabled = !status?.stream;
    const state = status?.stream && JSON.stringify([status.stream, status.channels.map(({ gain }) => gain)]);
    if (!this.#visible || !state || state === this.#loaded || this.#edited) return;
    this.#loaded = state;
    this.#follow().catch(() => (this.#loaded = null)); // the stream has just ended, which the bar at the top shows
  }

  get #edited() {
    return Object.keys(this.#edits()).length > 0;
  }

  /** The user can begin to edit, and a later fetch can be answered, while this one waits. */
  async #follow() {
    const number = ++this.#fetches;
    const reply = await fetchSettings();
    if (number !== this.#fetches || this.#edited) this.#loaded = null;
    else if (JSON.stringify(reply) !== this.#shown) this.#fill(...reply);
  }

  /** Replaces any edits. */
  async #load() {
    this.#fetches++;
    this.#fill(...(await fetchSettings()));
  }

  #fill(choices, settings) {
    this.#shown = JSON.stringify([choices, settings]);
    if (!this.#choices) {
      $("rate").disabled = $("use-set").disabled = $("use-labels").disabled = false;
      setOptions($("preset"), choices.presets, (name) => name.toUpperCase());
      setOptions($("cap"), Object.keys(choices.caps), (name) => `${CAP_NAMES[name] ?? name}, ${choices.caps[name].length} electrodes`);
    }
    this.#choices = choices;
    setOptions($("every-kind"), ["", ...choices.kinds], (kind) => kind || "Kind of all…");
    setOptions($("every-gain"), ["", ...choices.gains], (gain) => (gain ? `×${gain}` : "Gain of all…"));
    if (settings.preset) $("preset").value = settings.preset;
    $("rate").value = this.#rate = String(Number(settings.sample_rate.toPrecision(10)));
    this.#rows = [];
    const card = ({ chip, channels }) =>
      element("div", { className: "card" }, element("h2", {}, `Chip ${chip}`), ...channels.map((applied) => this.#row(chip, applied)));
    $("chips").replaceChildren(...settings.chips.map(card));
    this.#showEdits();
  }

  #row(chip, applied) {
    const place = `chip ${chip}, channel ${applied.channel}`;
    const fields = {
      power_down: element("input", { type: "checkbox", ariaLabel: `Use ${place}`, checked: !applied.power_down, disabled: !("power_down" in applied) }),
      label: element("input", { ariaLabel: `Label of ${place}`, value: applied.label, autocomplete: "off" }),
      kind: element("select", { ariaLabel: `Kind of ${place}` }),
      gain: element("select", { ariaLabel: `Gain of ${place}` }),
    };
    setOptions(fields.kind, this.#choices.kinds);
    setOptions(fields.gain, this.#choices.gains, (gain) => `×${gain}`);
    [fields.kind.value, fields.gain.value] = [applied.kind, applied.gain];
    this.#rows.push({ chip, applied, fields });
    const used = element("label", {}, fields.power_down, String(applied.channel));
    return element("div", { className: "row" }, used, fields.label, fields.kind, fields.gain);
  }

  /** The settings of a row that differ from those applied. */
  #editsOf({ applied, fields }) {
    const { power_down, label, kind, gain } = fields;
    const typed = { power_down: !power_down.checked, label: label.value.trim(), kind: kind.value, gain: Number(gain.value) || null };
    return Object.fromEntries(Object.entries(typed).filter(([name, value]) => name in applied && value !== applied[name]));
  }

  /** As a request. More channels can need another bus clock, which the daemon finds if it is given the rate. */
  #edits() {
    const each = this.#rows
      .filter((row) => Object.keys(this.#editsOf(row)).length)
      .map((row) => ({ chip: row.chip, channel: row.applied.channel, ...this.#editsOf(row) }));
    const rate = $("rate").value.trim();
    const needsRate = this.#rate !== null && (rate !== this.#rate || each.some((edit) => edit.power_down === false));
    return { ...(each.length && { each }), ...(needsRate && { rate }) };
  }

  #showEdits() {
    for (const row of this.#rows) {
      const edits = this.#editsOf(row);
      for (const [name, field] of Object.entries(row.fields)) field.classList.toggle("edited", name in edits);
    }
    $("apply").disabled = $("discard").disabled = !this.#edited;
  }

  /** Gives the first channels these labels, and turns the others off. */
  #name(labels, kind) {
    if (!labels.length) throw new Error("type the labels first, between spaces or commas");
    if (labels.length > this.#rows.length) {
      throw new Error(`that takes ${labels.length} channels, and the chips have ${this.#rows.length}: choose a smaller set`);
    }
    this.#rows.forEach(({ chip, applied, fields }, index) => {
      fields.label.value = labels[index] ?? `chip${chip}_ch${applied.channel}`;
      fields.power_down.checked = index < labels.length || fields.power_down.disabled;
      if (kind && !(kind === "eeg" && fields.kind.value === "ep")) fields.kind.value = kind;
    });
    this.#showEdits();
    $("apply").focus();
    return `Named ${count(labels.length, "channel")} below. Check that this is how they are wired, then apply.`;
  }

  async #change(change) {
    const { changes } = await request("POST", "settings/preview", change);
    if (!changes.length) return "The settings are like that already.";
    if (!(await confirmed(changes))) return "Nothing was changed.";
    setText($("setup-notice"), "Applying… Offsets can take a few seconds to settle.", "notice");
    await request("PATCH", "settings", change);
    await this.#load();
    return "Applied. Next, check the electrodes under Contact.";
  }

  async #save() {
    const { text } = await request("GET", "configuration");
    const url = URL.createObjectURL(new Blob([text], { type: "application/toml" }));
    saveAs(url, "configuration.toml");
    setTimeout(() => URL.revokeObjectURL(url), 60_000);
    return this.#edited ? "Saved the applied settings. Your edits are not among them: apply them first." : "Saved configuration.toml.";
  }
}
