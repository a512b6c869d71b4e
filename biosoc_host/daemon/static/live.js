// The live traces: what the page asks the daemon for, and the picture that it holds.

import { $, remember, setOptions, setText, step } from "./dom.js";
import { Envelope } from "./envelope.js";
import { worstFlag } from "./flags.js";
import { number, sentence, span, steps } from "./format.js";
import { Screen } from "./screen.js";
import { drawSpectrum } from "./spectrum.js";

const WINDOWS = [...steps(0.02, 20), 60];
const FIT_AFTER_SECONDS = 1.5; // long enough to have seen a heartbeat

export class LiveTraces {
  /** The stream's latest events. */
  events = [];
  #status = null;
  #envelope = null;
  #layout = null;
  #beats = [];
  #id = 0;
  #paused = false;
  #visible = false;

  constructor(send) {
    this.send = send;
    this.screen = new Screen($("live"), () => this.#pause(false));
    this.screen.part("screen").append($("heart"));
    setOptions($("seconds"), WINDOWS, span);
    $("seconds").value = 5;
    remember($("seconds"), "live.seconds");
    $("seconds").onchange = () => this.#ask();
    $("pause").onclick = () => this.#pause(!this.#paused);
    this.shortcuts = {
      ...this.screen.shortcuts,
      p: () => $("pause").click(),
      "[": () => step($("seconds"), -1),
      "]": () => step($("seconds"), 1),
    };
  }

  show(visible) {
    this.#visible = visible;
    this.#pause(false);
  }

  /** Without a stream the last picture stays, greyed out. A new stream or connection begins afresh. */
  update(status) {
    const fresh = status?.stream && status.stream !== this.#status?.stream;
    this.#status = status?.stream ? status : null;
    $("waiting").hidden = status?.state !== "starting";
    if (!$("waiting").hidden) setText($("waiting"), sentence(status.message));
    if (fresh) {
      this.screen.scaled = false;
      this.screen.suggestMontage([status.metadata.default_montage ?? []].flat().join(","), status.channels.map(({ label }) => label));
      this.#pause(false);
    }
    this.#showFlags();
  }

  take(message) {
    if (this.#paused || message.id !== this.#id || !this.#status) return;
    if (message.type === "lanes") this.#layout = message; // shown with its first bins, so that labels and traces agree
    else if (message.type === "traces") this.#takeTraces(message);
    else if (message.type === "spectrum") drawSpectrum($("spectrum"), message);
    else if (message.type === "heart") this.#takeHeart(message);
  }

  /** The daemon looks at the last seconds only, so earlier beats are kept from its earlier messages. */
  #takeHeart({ label, first, end, beats, rate, note }) {
    const second = this.#status.sample_rate;
    const seam = this.#beats.length ? first + second : first;
    const kept = this.#beats.filter((row) => row < seam && row > end - WINDOWS.at(-1) * second);
    this.#beats = [...kept, ...beats.filter((row) => row >= seam)];
    $("heart").hidden = false;
    setText($("heart-rate"), rate === null ? "–" : rate.toFixed(0));
    setText($("heart-text"), note ? `No heart rate: ${note}` : `beats a minute, from ${label}`);
    $("heart").dispatchEvent(new CustomEvent("drawn", { detail: { first, end, beats, rate } }));
  }

  #takeTraces(message) {
    const { screen } = this;
    if (this.#layout) {
      screen.setLayout(this.#layout);
      [this.#layout, this.#envelope, this.#beats] = [null, null, []];
      $("heart").hidden ||= screen.layout.lanes[screen.selected].kind !== "ecg";
      this.#showFlags();
      setText($("spectrum-channel"), `${screen.layout.lanes[screen.selected].label}, unfiltered, µV/√Hz`);
    }
    const envelope = (this.#envelope = Envelope.continued(this.#envelope, message, screen.layout.lanes.length));
    this.#draw();
    const seen = (envelope.edges.at(-1) - envelope.edges[0]) / message.sample_rate;
    if (!screen.scaled && seen >= Math.min(FIT_AFTER_SECONDS, $("seconds").value / 2)) screen.fit();
  }

  #showFlags() {
    const channels = this.#status?.channels ?? [];
    this.screen.setBadges(({ inputs }) => worstFlag(inputs.flatMap((column) => channels[column]?.flags ?? [])) ?? ["", ""]);
  }

  #draw() {
    if (!this.#envelope || !this.#status) return;
    const [seconds, rate, end] = [Number($("seconds").value), this.#status.sample_rate, this.#envelope.edges.at(-1)];
    const tick = steps(seconds / Math.max(this.screen.part("plot").clientWidth / 90, 2.5), Infinity)[0];
    const ticks = [];
    for (let age = tick; age < seconds; age += tick) ticks.push({ row: end - age * rate, text: `−${number(age)} s` });
    this.screen.draw({ envelope: this.#envelope, first: end - seconds * rate, end, ticks, events: this.events, beats: this.#beats });
  }

  /** A paused picture can still be zoomed, from the bins that it has. */
  #pause(paused) {
    this.#paused = $("pause").ariaPressed = paused;
    $("paused").hidden = !paused;
    this.#ask();
  }

  #ask() {
    this.#draw();
    if (this.#paused || !this.#status) return;
    const wanted = this.#visible && { ...this.screen.request, seconds: Number($("seconds").value), selected: this.screen.selected };
    this.send({ id: ++this.#id, stream: this.#status.stream, ...wanted });
  }
}
