// The bins of a picture. A bin has the lowest and the highest µV of some rows, and their marks.

const FIELDS = 3;

export class Envelope {
  /** Bin i covers the rows from edges[i] up to edges[i + 1]. `values` is (bins, lanes, 3). */
  constructor(edges, values, lanes) {
    Object.assign(this, { edges, values, lanes, bins: edges.length - 1, stride: lanes * FIELDS });
  }

  /** One that is `earlier` (which may be null) followed by the bins of a live message. */
  static continued(earlier, { first_bin, bins, rows_per_bin, window_bins, values }, lanes) {
    const follows = earlier?.edges.at(-1) === first_bin * rows_per_bin;
    const kept = follows ? Math.min(earlier.bins, window_bins - bins) : 0;
    const stride = lanes * FIELDS;
    const all = earlier?.values ?? new Float32Array(window_bins * stride);
    if (kept) all.copyWithin(0, (earlier.bins - kept) * stride, earlier.bins * stride);
    all.set(values, kept * stride);
    const edges = Array.from({ length: kept + bins + 1 }, (_, index) => (first_bin - kept + index) * rows_per_bin);
    return new Envelope(edges, all, lanes);
  }

  /** The first bin that ends after `row`. */
  binAt(row) {
    let [low, high] = [0, this.bins];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.edges[middle + 1] > row) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** Where a lane's bins from the row `first` up to `end` begin and end in `values`, and the first one's number. */
  slice(lane, first, end) {
    const [bin, last] = [this.binAt(first - 1), Math.min(this.binAt(end) + 1, this.bins)];
    return { bin, from: bin * this.stride + lane * FIELDS, to: last * this.stride };
  }

  /** The lowest and highest µV in the bin of `row`. Null if there is none. */
  valueAt(lane, row) {
    const bin = this.binAt(row);
    const [low, high] = this.values.subarray(bin * this.stride + lane * FIELDS);
    return bin < this.bins && row >= this.edges[0] && low <= high ? { low, high } : null;
  }

  /** A lane's mean, and its farthest reach from that. NaN if it has no samples. */
  extent(lane, first, end) {
    const { values, stride } = this;
    const { from, to } = this.slice(lane, first, end);
    let [sum, bins, least, most] = [0, 0, Infinity, -Infinity];
    for (let at = from; at < to; at += stride) {
      const low = values[at];
      const high = values[at + 1];
      if (Number.isNaN(low)) continue;
      sum += low + high;
      bins++;
      if (low < least) least = low;
      if (high > most) most = high;
    }
    const mean = sum / bins / 2;
    return { mean, reach: Math.max(most - mean, mean - least) };
  }
}
