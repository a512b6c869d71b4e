// The flags of a channel's contact, the worst first, each with what to do about it.

export const ADVICE = {
  missing: "Samples were lost. Check the chip's cable and power.",
  clipped: "The signal is out of range. Check the electrode, then re-zero or lower the gain.",
  flat: "There is no signal. The input may be shorted, or unused.",
  noisy: "The electrode may be loose or dry, or the muscle under it tense.",
  bridged: "Two electrodes carry the same signal. Wipe away the gel or sweat between them.",
  hum: "Mains hum stands out. Improve the contact, and move cables away from power supplies.",
};

/** The worst of some flags and its class, or null. The word carries the meaning, and the colour only repeats it. */
export function worstFlag(flags) {
  const flag = Object.keys(ADVICE).find((name) => flags.includes(name));
  return flag ? [flag, ["missing", "clipped"].includes(flag) ? "bad" : "warn"] : null;
}
