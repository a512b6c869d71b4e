// The contact of every electrode at once: on a head or a torso, and in a table.

import { request } from "./connection.js";
import { $, element, handle, remember, setText } from "./dom.js";
import { ADVICE, worstFlag } from "./flags.js";
import { count, rounded } from "./format.js";
import { position } from "./positions.js";
import { isStreaming } from "./readouts.js";

/** Each figure's heading, and its factor from volts. */
const FIGURES = { offset: ["Offset mV", 1e3], hum: ["Hum µV", 1e6], noise: ["Noise µV", 1e6] };
const TABLE_ROWS = 32;
const [SMALLEST_DISC, LARGEST_DISC] = [4.6, 10]; // per cent of the map's width

function figure(channel, name) {
  const value = channel[name] * FIGURES[name][1];
  return channel[name] === null ? "–" : value.toFixed(Math.abs(value) < 100 ? 1 : 0).replace(/^-(?=[0.]+$)/, "");
}

/** As large as the closest two of these places allow. */
function discSize(places) {
  const distances = places.flatMap(([x, y], index) => places.slice(index + 1).map((other) => Math.hypot(other[0] - x, other[1] - y)));
  return Math.max(Math.min(LARGEST_DISC, ...distances.map((distance) => (distance / 12) * 100)), SMALLEST_DISC);
}

export class ContactView {
  #names = null;
  #advice = null;
  #status = null;
  #visible = false;
  #cells = [];

  constructor() {
    remember($("figure"), "contact.figure");
    this.#connectRezero($("rezero-all"), null);
  }

  show(visible) {
    this.#visible = visible;
    this.update(this.#status);
  }

  update(status) {
    this.#status = status;
    $("rezero-all").disabled = !isStreaming(status);
    if (!this.#visible) return;
    if (!status?.channels.length) return setText($("verdict"), "Waiting for the signal…", "");
    const { channels } = status;
    const names = JSON.stringify(channels.map(({ label, kind }) => [label, kind]));
    if (names !== this.#names) this.#build(channels);
    this.#names = names;
    channels.forEach((channel, column) => this.#paint(channel, this.#cells[column]));
    this.#judge(channels);
  }

  #connectRezero(button, label) {
    handle(button, $("contact-notice"), async () => {
      const { channels } = await request("POST", "rezero", { channels: label && [label] });
      return `Re-zeroing ${label ?? count(channels.length, "channel")}. The offset stays the same, since it is the electrode's own.`;
    });
  }

  #build(channels) {
    for (const old of $("maps").querySelectorAll(".electrode")) old.remove();
    this.#cells = channels.map((channel) => this.#cell(channel));
    for (const id of ["head", "torso"]) {
      const places = channels.map(position).filter((place) => place?.map === id).map(({ at }) => at);
      $(id).hidden = !places.length;
      $(id).style.setProperty("--size", `${discSize(places)}cqw`);
    }
    const tables = [];
    for (let first = 0; first < channels.length; first += TABLE_ROWS) {
      const figures = Object.values(FIGURES).map(([text]) => element("th", { className: "figure" }, text));
      const head = element("tr", {}, element("th", {}, "Channel"), ...figures, element("th", {}, "State"), element("td"));
      const rows = this.#cells.slice(first, first + TABLE_ROWS).map(({ row }) => row);
      tables.push(element("table", {}, element("thead", {}, head), element("tbody", {}, ...rows)));
    }
    $("contact-tables").replaceChildren(...tables);
  }

  #cell(channel) {
    const { label } = channel;
    const button = element("button", { ariaLabel: `Re-zero ${label}` }, "Re-zero");
    this.#connectRezero(button, label);
    const figures = Object.keys(FIGURES).map(() => element("td", { className: "figure" }));
    const state = element("td");
    const row = element("tr", {}, element("th", { scope: "row", title: label }, label), ...figures, state, element("td", {}, button));
    const disc = element("div", { className: "electrode", onclick: () => button.focus() }, element("span", {}, label), element("span"));
    const { map = "unplaced", at } = position(channel) ?? {};
    if (at) Object.assign(disc.style, { left: `${((at[0] + 6) / 12) * 100}%`, top: `${((at[1] + 6) / 12) * 100}%` });
    $(map).append(disc);
    return { row, figures, state, disc };
  }

  #paint(channel, { row, figures, state, disc }) {
    const { flags, drift, bridged_to: twin, chip } = channel;
    const [word, className] = flags === null ? ["…", "unknown"] : (worstFlag(flags) ?? ["ok", "good"]);
    Object.keys(FIGURES).forEach((name, index) => setText(figures[index], figure(channel, name)));
    setText(state, flags?.map((flag) => (flag === "bridged" && twin ? `bridged to ${twin}` : flag)).join(", ") || word, className);
    setText(disc.lastChild, figure(channel, $("figure").value));
    disc.className = `electrode ${className === "good" ? "" : className}`;
    const moving = drift === null ? "" : `, drift ${rounded(drift * 1e6)} µV/s`;
    disc.title = row.title = `Chip ${chip}, channel ${channel.channel}: ${state.textContent}${moving}`;
  }

  #judge(channels) {
    const flagged = channels.filter(({ flags }) => flags?.length).length;
    if (channels[0].flags === null) setText($("verdict"), "Measuring…", "");
    else if (flagged) setText($("verdict"), `${flagged} of ${channels.length} channels need${flagged > 1 ? "" : "s"} attention`, "warn");
    else setText($("verdict"), `No fault found on ${count(channels.length, "channel")}`, "good");
    const lines = Object.entries(ADVICE).flatMap(([flag, advice]) => {
      const labels = channels.filter(({ flags }) => flags?.includes(flag)).map(({ label }) => label);
      const named = labels.slice(0, 8).join(", ") + (labels.length > 8 ? ` and ${labels.length - 8} more` : "");
      return labels.length ? [`${named}: ${flag}. ${advice}`] : [];
    });
    if (lines.join() !== this.#advice) $("advice").replaceChildren(...lines.map((line) => element("li", {}, line)));
    this.#advice = lines.join();
  }
}
