// The bar that is always in view, and the banners under it. It shows what the daemon says, never what was asked.

import { $, setText } from "./dom.js";
import { clock, count, hertz, sentence, size, timeLeft } from "./format.js";

const LOW_DISK_SECONDS = 600;

export const isStreaming = (status) => ["streaming", "degraded"].includes(status?.state);

function announce(state, className, alarm) {
  setText($("state"), state, className);
  setText($("alarm"), alarm ?? "");
  $("alarm").hidden = !alarm;
  document.title = `${state} · biosoc`;
}

function showLoss(node, { gaps, lost_rows }) {
  setText(node, gaps ? `${count(lost_rows, "row")}, ${count(gaps, "gap")}` : String(gaps ?? "–"), gaps ? "bad" : "");
}

function showRecording(recording) {
  if (!recording) {
    for (const id of ["file", "length", "size", "file-loss"]) setText($(id), "–", "");
    return;
  }
  const { file, state, seconds, bytes } = recording;
  setText($("file"), state === "recording" ? file : `${file} (${state})`, state === "failed" ? "bad" : "");
  setText($("length"), clock(seconds));
  setText($("size"), size(bytes));
  showLoss($("file-loss"), recording);
}

export function showStatus(status) {
  const { recording, channels, disk_seconds_left: left } = status;
  const streaming = isStreaming(status);
  const fault = status.state === "degraded" ? sentence(status.message) : null;
  document.body.className = streaming ? "" : "stale";
  if (status.state === "starting") announce("Starting", "");
  else if (!streaming) announce("No signal", "fault", sentence(status.message));
  else if (recording?.state === "failed") announce("Not recording", "fault", `${recording.file} failed: ${recording.error}.`);
  else if (recording?.state === "recording") announce("Recording", "recording", fault);
  else announce(status.scheduled ? "Scheduled" : status.on_trigger === null ? "Not recording" : "Awaiting trigger", "", fault);

  showRecording(recording);
  showLoss($("stream-loss"), status);
  setText($("disk"), left === null ? "–" : timeLeft(left), left !== null && left < LOW_DISK_SECONDS ? "bad" : "");
  setText($("source"), channels.length ? `${channels.length} ch at ${hertz(status.sample_rate)}` : "–");
  setText($("address"), status.device ?? "");
  $("emulated").hidden = !status.emulated;
}

export function showLost(reason) {
  document.body.className = "stale offline";
  announce("No connection", "fault", `No connection: ${reason}. Nothing on this page is current.`);
}
