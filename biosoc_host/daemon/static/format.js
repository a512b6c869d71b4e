// Numbers as people read them.

export const number = (value) => Number(value.toPrecision(6)).toLocaleString("en", { maximumFractionDigits: 6 });
export const microvolts = (value) => `${number(value)} µV`;
export const hertz = (value) => (value < 1000 ? `${number(value)} Hz` : `${number(value / 1000)} kHz`);
export const span = (seconds) => (seconds < 1 ? `${number(seconds * 1000)} ms` : `${number(seconds)} s`);
export const rounded = (value) => number(Number(value.toPrecision(Math.abs(value) < 1000 ? 3 : 5)));
export const count = (value, noun) => `${value.toLocaleString("en")} ${noun}${value === 1 ? "" : "s"}`;

export function clock(seconds) {
  const two = (value) => String(Math.floor(value)).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${two((seconds / 60) % 60)}:${two(seconds % 60)}`;
}

export const duration = (seconds) =>
  seconds < 60 ? span(Number(seconds.toPrecision(5))) : seconds < 172_800 ? clock(seconds) : `${rounded(seconds / 86_400)} days`;
export const timeOfDay = (unixTime) => new Date(unixTime * 1000).toLocaleTimeString("en-GB");
export const dateAndTime = (unixTime) => new Date(unixTime * 1000).toLocaleString("sv"); // which is ISO 8601

/** The date and the time of day for seconds since 1970 on some place's clocks, with `digits` after the second. */
export function wallClock(seconds, digits = 0) {
  const scale = 10 ** digits;
  const whole = Math.floor(digits ? Math.round(seconds * scale) / scale : seconds + 1e-5); // a clock does not round up
  const fraction = digits ? Math.abs(seconds - whole).toFixed(digits).slice(1) : "";
  const [date, time] = new Date(whole * 1000).toISOString().split("T");
  return { date, time: time.slice(0, 8) + fraction };
}

export function timeLeft(seconds) {
  if (seconds >= 365 * 86400) return "over a year";
  return seconds >= 2 * 86400 ? `${Math.floor(seconds / 86400)} days` : clock(seconds);
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** A message as a sentence. A file's name at its start keeps its spelling. */
export const sentence = (text) => `${/^[a-z]+[ :,]/.test(text) ? text[0].toUpperCase() : text[0]}${text.slice(1)}.`;

/** 1, 2, 5, 10, 20, ... from `first` to `last`. */
export function steps(first, last) {
  const all = [];
  for (let power = -6; power <= 6; power++) all.push(...[1, 2, 5].map((digit) => Number(`${digit}e${power}`)));
  return all.filter((value) => value >= first && value <= last);
}
