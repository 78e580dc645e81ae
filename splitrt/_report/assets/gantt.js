// Gantt charts on one time axis. They are painted on a canvas, since a round can have 100,000 spans.

const GUTTER = 132;
const AXIS_HEIGHT = 48;
const MOST_ROOMY_ROWS = 32;
const SHORTEST_VIEW_MS = 0.05;
/** Browsers refuse a canvas that is much taller. */
const MOST_PIXELS = 30000;

/** Sorts a chart's columns into lanes. A transfer lies on the lane of the end that has the link to itself. */
function tracksOf(chart, lanes) {
  const tracks = lanes.map(() => ({ work: [], transfers: [] }));
  const critical = new Set(chart.critical);
  let startUs = 0;
  chart.kind.forEach((kind, index) => {
    startUs += chart.after_us[index];
    const [device, sender] = [chart.device[index], chart.sender[index]];
    const [start, end] = [startUs / 1000, (startUs + chart.length_us[index]) / 1000];
    const span = { kind, index, start, end, colour: KINDS[kind][1], critical: critical.has(index) };
    if (sender < 0) tracks[device].work.push(span);
    else tracks[span.colour === "up" ? sender : device].transfers.push(span);
  });
  return tracks;
}

class Gantt {
  constructor({ lanes, charts }) {
    this.lanes = lanes;
    this.charts = charts.map((chart) => ({ ...chart, tracks: tracksOf(chart, lanes) }));
    /** By chart: when its last span ends. */
    this.ends = this.charts.map(({ tracks }) =>
      largest(tracks.flatMap(({ work, transfers }) => [...work, ...transfers]).map((span) => span.end)),
    );
    this.total = largest([SHORTEST_VIEW_MS, ...charts.map((chart) => chart.end_ms), ...this.ends]);
    [this.from, this.to] = [0, this.total];
    this.crowded = charts.length * lanes.length > MOST_ROOMY_ROWS;
    this.paired = charts.length > 1 && this.crowded;
    this.criticalOnly = false;
    this.axis = h("canvas", { class: "axis" });
    this.canvas = h("canvas", {
      class: "lanes",
      tabindex: 0,
      role: "img",
      "aria-label": "Gantt chart, a lane per device",
    });
  }

  /** Shows that much time from `from` on, as far as the round reaches. */
  show(from, length) {
    length = Math.min(this.total, Math.max(SHORTEST_VIEW_MS, length));
    this.from = Math.max(0, Math.min(from, this.total - length));
    this.to = this.from + length;
    this.draw();
  }

  zoom(factor, fixed = (this.from + this.to) / 2) {
    this.show(fixed - (fixed - this.from) / factor, (this.to - this.from) / factor);
  }

  pan(share) {
    this.show(this.from + share * (this.to - this.from), this.to - this.from);
  }

  x(ms) {
    return GUTTER + ((ms - this.from) / (this.to - this.from)) * this.width;
  }

  timeAt(x) {
    return this.from + ((x - GUTTER) / this.width) * (this.to - this.from);
  }

  /** The row under a point, with the span there; or, in a wait, the work before and after it. */
  find(x, y) {
    const row = this.rows.find((each) => y >= each.y && y < each.y + this.pitch);
    if (!row || x < GUTTER) return { row };
    const [ms, slack] = [this.timeAt(x), (1.5 * (this.to - this.from)) / this.width];
    const among = (spans, margin) => spans.findLast((span) => span.start - margin <= ms && ms <= span.end + margin);
    const under = (spans) => among(spans, 0) ?? among(spans, slack);
    const { work, transfers } = row.track;
    const span = (y >= row.y + this.thick && under(transfers)) || under(work);
    return { row, span, before: work.findLast((each) => each.end <= ms), after: work.find((each) => each.start >= ms) };
  }

  draw() {
    if (!this.canvas.clientWidth) return;
    this.width = Math.max(1, this.canvas.clientWidth - GUTTER);
    const style = getComputedStyle(this.canvas);
    const colours = new Map();
    this.colour = (name) => colours.get(name) ?? colours.set(name, style.getPropertyValue(`--${name}`)).get(name);
    this.family = style.fontFamily;
    const marks = ticks(this.from, this.to, Math.max(2, this.width / 90));
    this.drawAxis(marks);
    const height = this.layOut();
    const pen = this.pen(this.canvas, height);
    for (const row of this.rows) this.drawLabel(pen, row);
    for (const { chart, y } of this.headings) {
      const colour = chart === this.charts[0] ? "soft" : "accent";
      this.write(pen, chart.title.toUpperCase(), 0, y, colour, "700 12px");
      this.fill(pen, colour, GUTTER - 40, y - 1, this.width + 40, 1);
    }
    pen.beginPath();
    pen.rect(GUTTER, 0, this.width, height);
    pen.clip();
    for (const ms of marks.values) this.fill(pen, "line", Math.round(this.x(ms)), 0, 1, height);
    for (const row of this.rows) this.drawRow(pen, row);
  }

  /** One chart above the other; or, paired, each device's two lanes together. Returns the height. */
  layOut() {
    [this.pitch, this.thick] = this.crowded ? [13, 8] : [22, 14];
    [this.rows, this.headings] = [[], []];
    let y = 4;
    const add = (chart, index) => {
      this.rows.push({ chart, lane: this.lanes[index], track: chart.tracks[index], y });
      y += this.pitch;
    };
    const gapBefore = (lane, index) => (index && lane.role !== "client" ? 6 : 0);
    if (this.paired) {
      this.lanes.forEach((lane, index) => {
        y += 2 * gapBefore(lane, index);
        for (const chart of this.charts) add(chart, index);
        y += 5;
      });
      return y;
    }
    for (const chart of this.charts) {
      this.headings.push({ chart, y: y + 9 });
      y += 22;
      this.lanes.forEach((lane, index) => {
        y += gapBefore(lane, index);
        add(chart, index);
      });
      y += 10;
    }
    return y;
  }

  /** The whole round with the part in view marked, above the time axis. */
  drawAxis({ step, values }) {
    const pen = this.pen(this.axis, AXIS_HEIGHT);
    const across = (ms) => (ms / this.total) * this.width;
    this.write(pen, "Overview", 0, 13, "soft");
    const top = 15 - 4 * this.charts.length;
    this.charts.forEach((chart, index) =>
      this.fill(pen, index ? "accent" : "predicted", GUTTER, top + 8 * index, across(chart.end_ms), 5),
    );
    const frame = [GUTTER + across(this.from) + 0.5, 2.5, Math.max(2, across(this.to - this.from) - 1), 22];
    pen.globalAlpha = 0.08;
    this.fill(pen, "ink", ...frame);
    pen.globalAlpha = 1;
    pen.strokeStyle = this.colour("soft");
    pen.strokeRect(...frame);
    const [unit, scale] = this.to >= 2000 ? ["s", 1000] : ["ms", 1];
    const places = Math.max(0, -Math.floor(Math.log10(step / scale) + 1e-9));
    for (const ms of values) {
      const x = this.x(ms);
      pen.textAlign = x > GUTTER + this.width - 28 ? "right" : "center";
      this.write(pen, `${(ms / scale).toFixed(places)} ${unit}`, x, 40, "soft", "11px");
    }
  }

  drawLabel(pen, { chart, lane, y }) {
    const middle = y + this.thick / 2 + 1;
    if (this.paired) this.write(pen, chart.title[0], GUTTER - 14, middle, "soft", "10px");
    if (this.paired && chart !== this.charts[0]) return;
    const [left, weight] = lane.role === "client" ? [10, 400] : [0, 600];
    pen.font = `${weight} 12px ${this.family}`;
    const letters = [...lane.name];
    let text = lane.name;
    // The middle goes, since names in a fleet tend to differ at the end.
    for (let kept = letters.length - 1; kept > 5 && pen.measureText(text).width > GUTTER - left - 20; kept--) {
      text = `${letters.slice(0, kept - 4).join("")}…${letters.slice(-4).join("")}`;
    }
    this.write(
      pen,
      text,
      left,
      middle + (this.paired ? this.pitch / 2 : 0),
      weight > 400 ? "ink" : "soft",
      `${weight} 12px`,
    );
  }

  drawRow(pen, { chart, track, y }) {
    const block = (colour, start, end, top, height) => {
      const [left, right] = [Math.max(GUTTER - 2, this.x(start)), Math.min(GUTTER + this.width + 2, this.x(end))];
      const width = right - left;
      this.fill(pen, colour, left, top, width > 4 ? width - 0.6 : Math.max(0.4, width), height);
      return [left, width];
    };
    const visible = (span) => span.end >= this.from && span.start <= this.to;
    const fade = (span) => (pen.globalAlpha = this.criticalOnly && !span.critical ? 0.16 : 1);
    const last = track.work.at(-1);
    if (last && last.end > this.from) block("wait", 0, last.end, y, this.thick);
    for (const span of track.work.filter(visible)) {
      fade(span);
      const [left, width] = block(span.colour, span.start, span.end, y, this.thick);
      if (width > 22 && this.thick > 10 && span.colour !== "other") {
        this.write(pen, span.kind.toUpperCase(), left + 4, y + this.thick / 2 + 0.5, "card", "700 10px");
      }
    }
    for (const span of track.transfers.filter(visible)) {
      fade(span);
      block(span.colour, span.start, span.end, y + this.thick + 1, this.thick > 10 ? 4 : 3);
    }
    pen.globalAlpha = 1;
    this.fill(pen, "ink", this.x(chart.end_ms) - 1.5, y, 1.5, this.pitch);
  }

  pen(canvas, height) {
    const ratio = Math.min(devicePixelRatio, MOST_PIXELS / height);
    canvas.style.height = `${height}px`;
    [canvas.width, canvas.height] = [Math.round((GUTTER + this.width) * ratio), Math.round(height * ratio)];
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    pen.textBaseline = "middle";
    return pen;
  }

  fill(pen, colour, ...rectangle) {
    pen.fillStyle = this.colour(colour);
    pen.fillRect(...rectangle);
  }

  write(pen, text, x, y, colour, font = "12px") {
    pen.font = `${font} ${this.family}`;
    pen.fillStyle = this.colour(colour);
    pen.fillText(text, x, y);
  }
}
