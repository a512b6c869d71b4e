// The running average around an event, with its count and residual noise.

import { request } from "./connection.js";
import { $, element, handle, setText, style, surface } from "./dom.js";
import { count, number, rounded, steps, timeOfDay } from "./format.js";

const MARGIN = { left: 42, right: 10, top: 10, bottom: 20 };
const MOST_LABELS = 100;

export class AveragePanel {
  #labels = "";
  #choice = "";

  /** `montage()` gives that of the live traces. */
  constructor(montage) {
    handle($("average-form"), $("average-notice"), async () => {
      const [before, after] = ["before", "after"].map((id) => Number($(id).value) / 1000);
      await request("POST", "page/average", { event: $("average-event").value.trim(), before, after, montage: montage() });
    });
    handle($("average-end"), $("average-notice"), async () => void (await request("POST", "page/average", {})));
  }

  /** Offers the labels that have been seen. */
  offer(events) {
    const labels = [...new Set(events.map(({ label }) => label))].sort().slice(0, MOST_LABELS);
    if (labels.join("\n") !== this.#labels) $("event-labels").replaceChildren(...labels.map((value) => element("option", { value })));
    this.#labels = labels.join("\n");
  }

  take(message) {
    const { choice, problem, label, noise, file, since, left_out } = message;
    $("average").hidden = $("average-end").hidden = !choice;
    setText($("average-channel"), choice ? `${label}, unfiltered, µV` : "");
    if (choice && JSON.stringify(choice) !== this.#choice) {
      [$("average-event").value, $("before").value, $("after").value] = [choice.event, choice.before * 1000, choice.after * 1000];
    }
    this.#choice = JSON.stringify(choice);
    if (!choice) return setText($("average-figures"), problem ? `The average has ended: ${problem}.` : "");
    const lost = Object.entries(left_out).map(([reason, epochs]) => `${epochs} ${reason}`).join(", ");
    const figures = `${count(message.count, "epoch")}, residual noise ${noise === null ? "–" : `${rounded(noise)} µV`}.`;
    setText($("average-figures"), `${figures}${lost && ` Left out: ${lost}.`} Since ${timeOfDay(since)}${file ? `, in ${file}` : ""}.`);
    drawAverage($("average"), message);
    $("average").dispatchEvent(new CustomEvent("drawn", { detail: message }));
  }
}

/** The band around zero is as high as the residual noise: a response must stand out of it. */
function drawAverage(canvas, { times, microvolts, noise }) {
  const { pen, width, height } = surface(canvas);
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const limit = steps(Math.max(...microvolts.map(Math.abs), noise ?? 0, 0.1), Infinity)[0];
  const x = (time) => left + ((time - times[0]) / (times.at(-1) - times[0])) * (right - left);
  const y = (value) => top + ((limit - value) / (2 * limit)) * (bottom - top);
  pen.fillStyle = style("stepped");
  if (noise) pen.fillRect(left, y(noise), right - left, y(-noise) - y(noise));
  pen.fillStyle = style("line");
  pen.fillRect(left, y(0), right - left, 1);
  pen.fillStyle = style("event");
  pen.fillRect(x(0), top, 1, bottom - top);
  pen.fillStyle = style("dim");
  pen.textAlign = "right";
  for (const value of [limit, 0, -limit]) pen.fillText(number(value), left - 4, y(value));
  pen.fillText(`${rounded(times.at(-1) * 1000)} ms`, right, bottom + 11);
  pen.textAlign = "center";
  pen.fillText("0", x(0), bottom + 11);
  pen.beginPath();
  microvolts.forEach((value, index) => value !== null && pen.lineTo(x(times[index]), y(value)));
  pen.strokeStyle = style("trace");
  pen.stroke();
}
