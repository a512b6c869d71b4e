// Draws stacked traces, live or stored, with their time axis, scale bar, marks, events and cursors.

import { fitToScreen, style, surface } from "./dom.js";
import { microvolts, steps } from "./format.js";

export const MARGIN = { top: 18, bottom: 22 };
export const PIXELS_PER_CM = 96 / 2.54;
const SCALE_TEXT_PIXELS = 76;
/** By their bit in a bin's marks. */
const MARK_COLOURS = { 1: "missing", 2: "clipped", 4: "stepped" };

/**
 * `picture` has the `envelope`, the rows `first` and `end` at the edges, the `scale` in µV/cm, the `laneHeight`,
 * whether lanes are `centred` on their means, `ticks`, `events` and `cursors`, and the `beats` of the `selected` lane.
 */
export function drawTraces(axes, traces, picture) {
  const { pen, width, height } = surface(axes);
  const x = (row) => ((row - picture.first) / (picture.end - picture.first)) * width;
  const plot = { ...picture, pen, width, bottom: height - MARGIN.bottom, x };
  drawTicks(plot);
  for (let lane = 0; lane < (picture.envelope?.lanes ?? 0); lane++) drawMarks(plot, lane);
  drawEvents(plot);
  drawBeats(plot);
  drawCursors(plot);
  drawScaleBar(plot);
  paintLanes(traces, plot);
}

function drawTicks({ pen, x, width, bottom, ticks }) {
  pen.textAlign = "center";
  const [grid, dim] = [style("grid"), style("dim")];
  for (const { row, text } of ticks) {
    const [at, half] = [Math.round(x(row)), pen.measureText(text).width / 2];
    pen.fillStyle = grid;
    pen.fillRect(at, MARGIN.top, 1, bottom - MARGIN.top);
    pen.fillStyle = dim;
    if (at > half && at < width - half - SCALE_TEXT_PIXELS) pen.fillText(text, at, bottom + 11);
  }
}

function drawScaleBar({ pen, width, bottom, scale }) {
  const size = steps(0, scale * 1.5).pop();
  const [length, text] = [(size / scale) * PIXELS_PER_CM, microvolts(size)];
  const top = bottom - length - 4;
  pen.fillStyle = style("text");
  pen.fillRect(width - 8, top, 2, length);
  for (const y of [top, top + length - 1]) pen.fillRect(width - 11, y, 8, 1);
  pen.textAlign = "right";
  pen.fillText(text, width - 4, bottom + 11);
}

/** Each run of marked bins is at least two pixels wide, so that one of a single row shows. */
function drawMarks({ pen, x, envelope, first, end, laneHeight }, lane) {
  const { values, stride, edges } = envelope;
  let { bin, from, to } = envelope.slice(lane, first, end);
  let [run, start] = [0, 0];
  for (let at = from; at < to + stride; at += stride, bin++) {
    const marks = at < to ? values[at + 2] : 0;
    if (marks === run) continue;
    if (run) {
      pen.fillStyle = style(MARK_COLOURS[run & -run]);
      pen.fillRect(x(start), MARGIN.top + lane * laneHeight, Math.max(x(edges[bin]) - x(start), 2), laneHeight);
    }
    [run, start] = [marks, edges[bin]];
  }
}

/** Markers are labelled first, and a label that would cover another is left out. */
function drawEvents({ pen, x, width, bottom, events }) {
  const taken = [];
  const shown = events.filter(({ row }) => x(row) >= 0 && x(row) <= width);
  const triggers = shown.filter(({ source }) => source === "trigger");
  pen.textAlign = "left";
  for (const { row, label, source } of [...shown.filter(({ source }) => source !== "trigger"), ...triggers]) {
    const [at, text] = [Math.round(x(row)), label.length > 24 ? `${label.slice(0, 23)}…` : label];
    const crowded = source === "trigger" && triggers.length > width / 20;
    pen.fillStyle = style(source === "trigger" ? "trigger" : "event");
    pen.globalAlpha = 0.6;
    pen.fillRect(at, crowded ? MARGIN.top - 3 : 2, 1, crowded ? 6 : bottom - 2);
    pen.globalAlpha = 1;
    const until = at + pen.measureText(text).width + 8;
    if (crowded || taken.some(([left, right]) => at < right && left < until)) continue;
    pen.fillText(text, at + 4, 9);
    taken.push([at, until]);
  }
}

function drawBeats({ pen, x, laneHeight, selected, beats = [] }) {
  pen.fillStyle = style("good");
  for (const row of beats) {
    pen.beginPath();
    pen.arc(x(row), MARGIN.top + (selected + 1) * laneHeight - 3, 3, 0, 2 * Math.PI);
    pen.fill();
  }
}

function drawCursors({ pen, x, bottom, cursors = [] }) {
  pen.fillStyle = style("text");
  pen.textAlign = "left";
  cursors.forEach((row, index) => {
    pen.fillRect(Math.round(x(row)), MARGIN.top, 1, bottom - MARGIN.top);
    pen.fillText("AB"[index], x(row) + 4, MARGIN.top + 8);
  });
}

const images = new WeakMap();

/** Sets the pixels itself: stroking 160 paths of a thousand points each would take several times as long. */
function paintLanes(canvas, plot) {
  fitToScreen(canvas);
  const { width, height } = canvas;
  if (!width || !height) return;
  if (images.get(canvas)?.width !== width || images.get(canvas).height !== height) {
    images.set(canvas, new ImageData(width, height));
  }
  const image = images.get(canvas);
  const pixels = new Uint32Array(image.data.buffer).fill(0);
  const [tops, bottoms] = [new Float32Array(width), new Float32Array(width)];
  const colours = ["trace", "trace-other"].map((name) => pixelOf(style(name)));
  for (let lane = 0; lane < (plot.envelope?.lanes ?? 0); lane++) {
    outline(plot, lane, tops.fill(Infinity), bottoms.fill(-Infinity));
    fillColumns(pixels, width, height, tops, bottoms, colours[lane % 2]);
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

/** "#rrggbb" as the lower three bytes of a pixel. */
const pixelOf = (colour) => parseInt(colour.match(/\w\w/g).reverse().join(""), 16);

/** Finds, for each column of the screen's pixels, the top and the bottom of a lane's trace. */
function outline({ envelope, first, end, scale, laneHeight, centred }, lane, tops, bottoms) {
  const { values, stride, edges } = envelope;
  const width = tops.length;
  const perRow = width / (end - first);
  const perMicrovolt = (PIXELS_PER_CM / scale) * devicePixelRatio;
  const middle = (MARGIN.top + (lane + 0.5) * laneHeight) * devicePixelRatio;
  const zero = middle + (centred ? envelope.extent(lane, first, end).mean * perMicrovolt : 0);
  const reach = Math.max(1.5 * laneHeight, 40) * devicePixelRatio; // so that one wild channel cannot hide the rest
  const sampleDot = perRow > 10 * devicePixelRatio ? Math.round(1.5 * devicePixelRatio) : 0;
  let { bin, from, to } = envelope.slice(lane, first, end);
  let lastX = NaN;
  let lastY = NaN;
  let lastTop = NaN;
  let lastBottom = NaN;
  for (let at = from; at < to; at += stride, bin++) {
    const x = ((edges[bin] + edges[bin + 1] - 1) / 2 - first) * perRow;
    const top = zero - values[at + 1] * perMicrovolt;
    const bottom = zero - values[at] * perMicrovolt;
    // Entering a bin at its nearer end keeps a slope from looking like a saw.
    const downward = lastY < (top + bottom) / 2;
    const slope = ((downward ? top : bottom) - lastY) / (x - lastX);
    if (!Number.isNaN(slope)) {
      for (let column = Math.max(Math.floor(lastX), 0); column <= x && column < width; column++) {
        const left = Math.max(column, lastX) - lastX;
        cover(tops, bottoms, column, lastY + slope * left, lastY + slope * (Math.min(column + 1, x) - lastX));
      }
    }
    // With fewer bins than columns, a dense band like hum would have stripes.
    const sharedTop = Math.max(top, lastTop);
    const sharedBottom = Math.min(bottom, lastBottom);
    if (sharedTop < sharedBottom) {
      for (let column = Math.max(Math.floor(lastX) + 1, 0); column + 1 <= x && column < width; column++) {
        cover(tops, bottoms, column, sharedTop, sharedBottom);
      }
    }
    const dot = top === bottom ? sampleDot : 0;
    for (let column = Math.max(Math.floor(x) - dot, 0); column <= x + dot && column < width; column++) {
      cover(tops, bottoms, column, top - dot, bottom + dot);
    }
    lastX = x;
    lastTop = top;
    lastBottom = bottom;
    lastY = downward ? bottom : top;
  }
  for (let column = 0; column < width; column++) {
    if (tops[column] > bottoms[column]) continue;
    tops[column] = Math.min(Math.max(tops[column], middle - reach), middle + reach);
    bottoms[column] = Math.min(Math.max(bottoms[column], middle - reach), middle + reach);
  }
}

/** Extends a column to two heights. It ignores NaN. */
function cover(tops, bottoms, column, one, other) {
  const top = one < other ? one : other;
  const bottom = one < other ? other : one;
  if (top < tops[column]) tops[column] = top;
  if (bottom > bottoms[column]) bottoms[column] = bottom;
}

/** The ends of each column are as opaque as they are covered, which smooths the line. */
function fillColumns(pixels, width, height, tops, bottoms, colour) {
  const half = devicePixelRatio / 2;
  for (let column = 0; column < width; column++) {
    const top = Math.max(tops[column] - half, 0);
    const bottom = Math.min(bottoms[column] + half, height);
    for (let row = Math.floor(top), at = row * width + column; row < bottom; row++, at += width) {
      const opacity = (255 * (Math.min(row + 1, bottom) - Math.max(row, top))) | 0;
      if (opacity > pixels[at] >>> 24) pixels[at] = (opacity << 24) | colour;
    }
  }
}
