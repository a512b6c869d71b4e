// Where a labelled electrode lies on the drawing of the head or the torso. Both run from −6 to 6, with y downward.

/** The rows of the 10-10 system and its 10-5 extension, in tenths of the way from the vertex to the nose. */
const ROWS = {
  n: 5, fp: 4, afp: 3.5, af: 3, aff: 2.5, f: 2, ffc: 1.5, fft: 1.5, fc: 1, ft: 1, fcc: 0.5, ftt: 0.5, c: 0, t: 0,
  ccp: -0.5, ttp: -0.5, cp: -1, tp: -1, cpp: -1.5, tpp: -1.5, p: -2, ppo: -2.5, po: -3, poo: -3.5, o: -4, oi: -4.5, i: -5,
};
const RENAMED = { t3: "t7", t4: "t8", t5: "p7", t6: "p8", a1: "t9", a2: "t10", m1: "tp9", m2: "tp10" };
const TORSO = {
  ra: [-3.7, -3.4], la: [3.7, -3.4], rl: [-2.6, 4.6], ll: [2.6, 4.6],
  v1: [-0.6, -1.2], v2: [0.6, -1.2], v3: [1.25, -0.5], v4: [1.9, 0.2], v5: [2.8, 0.3], v6: [3.7, 0.3],
  v7: [4.6, 1.2], v8: [4.9, 2.1], v9: [5.1, 3], v3r: [-1.25, -0.5], v4r: [-1.9, 0.2],
};
const IEC = { r: "ra", l: "la", f: "ll", n: "rl", c1: "v1", c2: "v2", c3: "v3", c4: "v4", c5: "v5", c6: "v6" };

/** A schematic view from above, with the ring through Fpz, T7 and Oz at a radius of 4. */
function onHead(name) {
  const [, letters, digits, half] = /^([a-z]+?)(z|10|[1-9])(h?)$/.exec(name) ?? [];
  if (!Object.hasOwn(ROWS, letters)) return null;
  const row = ROWS[letters];
  if (digits === "z") return [0, -row];
  const [side, out] = [digits % 2 ? -1 : 1, Math.ceil(digits / 2) - (half ? 0.5 : 0)];
  // The outermost rows have only the numbers 1 and 2, which lie on a ring.
  const [radius, angle] = Math.abs(row) >= 4 ? [Math.abs(row), (Math.PI / 10) * out] : [Math.max(out, 4), (Math.PI / 10) * (5 - Math.abs(row))];
  const [x, y] = [radius * Math.sin(angle), radius * Math.cos(angle) * (row < 0 ? -1 : 1)];
  const share = Math.abs(row) >= 4 ? 1 : Math.min(out / 4, 1);
  return [side * x * share, -(row + (y - row) * share ** 2)];
}

/** The `map` ("head" or "torso") and the place `at` on it. Null if the label is no standard one. */
export function position({ label, kind }) {
  const name = label.toLowerCase().replace(/^(eeg|ecg) +|[. ]+$/g, "");
  const own = (table, key) => (Object.hasOwn(table, key) ? table[key] : null);
  // C3 is on the chest in an ECG, and on the head otherwise.
  const torso = own(TORSO, (kind === "ecg" && own(IEC, name)) || name);
  const head = onHead(own(RENAMED, name) ?? name);
  return torso ? { map: "torso", at: torso } : head && { map: "head", at: head };
}
