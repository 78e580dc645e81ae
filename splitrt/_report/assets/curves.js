// Figures over the rounds, as small line charts.

const PLOT = { width: 380, height: 160, left: 58, right: 10, top: 8, bottom: 22 };
const MOST_DOTS = 30;
const DIGIT_WIDTH = 7;

/** `pick` is called with a round's number when its place on a chart is clicked. */
function curveSection(chosen, pick) {
  const of = (key) => DATA.rounds.map((round) => round[key]);
  const both = (prefix) => [
    ["Predicted", "predicted", of(`${prefix}predicted_ms`)],
    ["Measured", "accent", of(`${prefix}measured_ms`)],
  ];
  const band = (prefix) => [of(`${prefix}predicted_low_ms`), of(`${prefix}predicted_high_ms`)];
  const errors = (prefix) =>
    DATA.rounds.map((round) => errorOf(round[`${prefix}predicted_ms`], round[`${prefix}measured_ms`]));
  const plain = (number) => (Math.abs(number) >= 1e6 ? number.toExponential(1) : digits(number));
  const asScore = DATA.job.own_metric ? plain : (share) => `${digits(100 * share)}%`;
  const isPersonal = of("global_validation").some(Boolean);
  const validated = (key) => [
    [isPersonal ? "Validation, own" : "Validation", "t5", of("validation").map((each) => each?.[key] ?? null)],
    ["Validation, global", "t2", of("global_validation").map((each) => each?.[key] ?? null)],
  ];
  const scores = [["Test", "t3", of("test_accuracy")], ...validated("accuracy")];
  const shown = scores.filter(([, , values]) => values.some(Number.isFinite));
  const scored = [...new Set(shown.map(([label]) => label.split(",")[0]))];
  const metrics = of("metrics").map((pairs) => new Map(pairs));
  const metricCurves = [...new Set(metrics.flatMap((each) => [...each.keys()]))].map((name) => [
    `Test ${name}`,
    plain,
    [[name, "t3", metrics.map((each) => each.get(name) ?? null)]],
  ]);
  const sizes = [
    ["Training", "accent", of("samples").map((pairs) => sum(pairs.map(([, samples]) => samples)))],
    ["Test", "t3", of("test_samples")],
  ];
  // Scaled first, so that the axis has round numbers of KiB or MiB.
  const unit = 1024 ** Math.floor(Math.log2(largest([1, ...of("bytes")])) / 10);
  const curves = [
    ["Round time", duration, both(""), band("")],
    ["Batch makespan", duration, both("batch_"), band("batch_")],
    [
      "Error of the prediction",
      signed,
      [
        ["Round", "accent", errors("")],
        ["Batch", "t3", errors("batch_")],
      ],
    ],
    [
      "Loss",
      plain,
      [["Training", "accent", of("train_loss")], ["Test", "t3", of("test_loss")], ...validated("loss")],
    ],
    [`${scored.length > 1 ? "Test and validation" : scored[0]} ${scoreName()}`, asScore, scores],
    ...metricCurves,
    ["Samples", plain, DATA.totals.data_changes ? sizes : []],
    ["Bytes sent", (units) => size(units * unit), [["Sent", "accent", of("bytes").map((bytes) => bytes / unit)]]],
  ].map(([title, format, lines, interval]) => {
    const known = lines.filter(([, , values]) => values.some(Number.isFinite));
    return known.length > 0 && curve(title, format, known, chosen, pick, interval);
  });
  const about =
    "Click a round to see it above. A yellow mark is a round with a fault, an arrival or a new plan." +
    (of("predicted_low_ms").some(Number.isFinite) ? " The grey band is the 90% interval." : "");
  return section("curves", "All rounds", about, h("div", { class: "curves" }, curves));
}

/** Each line is [label, colour, a value or null for each round in the page]. `lows` and `highs` bound a band behind them. */
function curve(title, format, lines, chosen, pick, [lows, highs] = [[], []]) {
  const { width, height, left, right, top, bottom } = PLOT;
  const [count, shown] = [DATA.totals.rounds, DATA.rounds.map(({ round }) => round)];
  const values = [...lines.flatMap((line) => line[2]), ...highs].filter(Number.isFinite);
  const [least, most] = [-largest(values.map((value) => -value)), largest(values)];
  const { step } = ticks(least, most > least ? most : 1, 4);
  const low = Math.floor(least / step) * step;
  const high = Math.max(low + step, Math.ceil(most / step) * step);
  const pitch = (width - left - right) / count;
  const x = (number) => left + (number - 0.5) * pitch;
  const y = (value) => top + ((high - value) / (high - low)) * (height - top - bottom);

  const levels = Array.from({ length: Math.round((high - low) / step) + 1 }, (_, index) => low + index * step);
  const brief = (level) => (Math.abs(level) < step / 2 ? "0" : format(level).replace(/\.0+(?!\d)/, ""));
  const grid = levels.map((level) => [
    svg("line", { class: "grid", x1: left, x2: width - right, y1: y(level), y2: y(level) }),
    svg("text", { x: left - 6, y: y(level) + 4, "text-anchor": "end" }, brief(level)),
  ]);
  const numbers = ticks(1, Math.max(count, 7), 6).values.filter((number) => number <= count);
  const centre = (number) => Math.min(x(number), width - DIGIT_WIDTH * (String(number).length / 2));
  const labels = numbers.map((each) => svg("text", { x: centre(each), y: height - 3, "text-anchor": "middle" }, each));
  const marks = DATA.rounds
    .filter((round) => round.events.length || round.left_out.length)
    .map((round) => svg("rect", { class: "event", x: x(round.round) - 1.5, y: height - bottom, width: 3, height: 6 }));
  const band = lows.map(
    (lowest, index) =>
      lowest != null &&
      svg("rect", {
        class: "band",
        x: x(shown[index] - 0.5),
        y: y(highs[index]),
        width: pitch * ((shown[index + 1] ?? count + 1) - shown[index]),
        height: y(lowest) - y(highs[index]),
      }),
  );
  const drawn = lines.map(([, colour, series]) => {
    const has = (index) => Number.isFinite(series[index]);
    const d = series.map((value, index) =>
      has(index) ? `${has(index - 1) ? "L" : "M"}${x(shown[index])} ${y(value)}h0` : "",
    );
    const dot = (value, index) =>
      has(index) && svg("circle", { cx: x(shown[index]), cy: y(value), r: 3, style: `fill:var(--${colour})` });
    return [svg("path", { d: d.join(""), style: `stroke:var(--${colour})` }), count <= MOST_DOTS && series.map(dot)];
  });

  const indexAt = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    const distances = shown.map((number) => Math.abs(x(number) - ((event.clientX - box.left) / box.width) * width));
    return distances.indexOf(Math.min(...distances));
  };
  const pointermove = (event) => {
    const index = indexAt(event);
    const figures = lines.map(
      ([label, , series]) => `${label}: ${series[index] == null ? NONE : format(series[index])}`,
    );
    if (lows[index] != null) figures.push(`90% interval: ${format(lows[index])} to ${format(highs[index])}`);
    showTip(event, [`Round ${shown[index]}`, figures, DATA.rounds[index].events.slice(0, 3)]);
  };
  const listeners = { pointermove, pointerleave: hideTip, click: (event) => pick(shown[indexAt(event)]) };
  const cursor = svg("line", { class: "chosen", x1: x(chosen), x2: x(chosen), y1: top, y2: height - bottom });
  const key = lines.length > 1 && legend(lines.map(([label, colour]) => [label, colour, "thin"]));
  return h(
    "div",
    {},
    h("div", { class: "row" }, h("h3", {}, title), key),
    svg(
      "svg",
      { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title, ...listeners },
      band,
      grid,
      labels,
      marks,
      cursor,
      drawn,
    ),
  );
}
