// The page that compares runs: two tables, and each figure against rounds and against time.

const CHART = { width: 560, height: 270, left: 54, right: 14, top: 10, bottom: 38 };
const COLOURS = ["t1", "t4", "t3", "t2", "t5", "train", "up", "down"];
const DASHES = ["none", "7 4", "2 4", "10 4 2 4"];
const MOST_MARKED_POINTS = 30;
/** The seconds in each unit of a time axis, largest first. */
const TIME_UNITS = [
  [3600, "hours"],
  [60, "minutes"],
  [1, "seconds"],
];

const colourOf = (index) => `var(--${COLOURS[index % COLOURS.length]})`;
const dashOf = (index) => DASHES[Math.floor(index / COLOURS.length) % DASHES.length];
const strokeOf = (index) => `stroke:${colourOf(index)};stroke-dasharray:${dashOf(index)}`;
const average = (numbers) => sum(numbers) / numbers.length;
const smallest = (numbers) => numbers.reduce((least, number) => Math.min(least, number), Infinity);
const greatest = (numbers) => numbers.reduce((most, number) => Math.max(most, number), -Infinity);

/** A run's rounds as points, with one figure as their value. */
const pointsOf = (run, figureIndex) =>
  run.values[figureIndex].map((value, index) => ({ round: index + 1, seconds: run.times_s[index], value }));
const known = (points) => points.filter((point) => Number.isFinite(point.value));

/** Only over the rounds that all runs have, as the mean would jump where one of them ends. */
function meanPoints(runs) {
  return Array.from({ length: smallest(runs.map((points) => points.length)) }, (_, index) => {
    const same = runs.map((points) => points[index]);
    const value = known(same).length === same.length ? average(same.map((point) => point.value)) : null;
    return { round: index + 1, seconds: average(same.map((point) => point.seconds)), value };
  });
}

/** Fades every group but this one; none, if it is null. */
function highlight(chosen) {
  for (const node of document.querySelectorAll("[data-group]")) {
    node.style.opacity = chosen === null || Number(node.dataset.group) === chosen ? "" : 0.15;
  }
}

const highlighting = (index) => ({ pointerenter: () => highlight(index), pointerleave: () => highlight(null) });

function lineSample(index) {
  const line = svg("line", { x1: 1, x2: 23, y1: 5, y2: 5, style: `${strokeOf(index)};stroke-width:3` });
  return svg("svg", { width: 24, height: 10, style: "margin-right:6px", "aria-hidden": "true" }, line);
}

/** From a round number at or below the least value to one at or above the greatest. */
function valueAxis(values) {
  const [least, most] = [smallest(values), greatest(values)];
  const { step } = ticks(least, most > least ? most : least + (Math.abs(least) || 1) / 10, 5);
  const low = Math.floor(least / step) * step;
  const count = Math.max(1, Math.ceil((most - low) / step - 1e-9));
  return { low, high: low + count * step, levels: Array.from({ length: count + 1 }, (_, at) => low + at * step) };
}

/** `place` gives a point's position along it. */
function progressAxis(points, byTime) {
  if (!byTime) {
    const end = greatest(points.map((point) => point.round));
    const marks = ticks(1, Math.max(end, 7), 7).values.filter((number) => number <= end);
    return { title: "Round", end, marks, place: (point) => point.round };
  }
  const longest = greatest(points.map((point) => point.seconds)) || 1;
  const [seconds, unit] = TIME_UNITS.find(([each]) => longest >= 3 * each) ?? TIME_UNITS.at(-1);
  const end = longest / seconds;
  const place = (point) => point.seconds / seconds;
  return { title: `Training time in ${unit}`, end, marks: ticks(0, end, 7).values, place };
}

function comparisonChart({ title, is_share, target }, figureIndex, byTime) {
  const { width, height, left, right, top, bottom } = CHART;
  const groups = DATA.groups.map((group) => {
    const runs = group.runs.map((run) => pointsOf(run, figureIndex));
    return { label: group.label, runs: runs.map(known), mean: known(meanPoints(runs)) };
  });
  const points = groups.flatMap((group) => group.runs.flat());
  const across = progressAxis(points, byTime);
  const up = valueAxis([...points.map((point) => point.value), ...(target === null ? [] : [target])]);
  const x = (place) => left + (place / across.end) * (width - left - right);
  const y = (value) => top + ((up.high - value) / (up.high - up.low)) * (height - top - bottom);
  const brief = (number) => {
    const tidy = Number(number.toFixed(10));
    return Math.abs(tidy) >= 1e6 ? tidy.toExponential(1) : String(Number(tidy.toPrecision(4)));
  };
  const written = (value) => (is_share ? `${brief(100 * value)}%` : brief(value));

  const level = (value, kind) =>
    svg("line", { class: kind, x1: left, x2: width - right, y1: y(value), y2: y(value) });
  const label = (atX, atY, anchor, text) => svg("text", { x: atX, y: atY, "text-anchor": anchor }, text);
  const axes = [
    up.levels.map((value) => [level(value, "grid"), label(left - 6, y(value) + 4, "end", written(value))]),
    across.marks.map((place) => label(x(place), height - bottom + 16, "middle", brief(place))),
    label((left + width - right) / 2, height - 3, "middle", across.title),
    target !== null && [level(target, "chosen"), label(left + 4, y(target) - 4, "start", `Target: ${written(target)}`)],
  ];
  const path = (line, style) => {
    const steps = line.map((point, index) => `${index ? "L" : "M"}${x(across.place(point))} ${y(point.value)}h0`);
    return svg("path", { d: steps.join(""), style });
  };
  const drawn = groups.map(({ runs, mean }, index) =>
    svg(
      "g",
      { "data-group": index },
      runs.length > 1 && runs.map((run) => path(run, `${strokeOf(index)};stroke-width:1;opacity:0.4`)),
      path(mean, strokeOf(index)),
      mean.length <= MOST_MARKED_POINTS &&
        mean.map((point) =>
          svg("circle", { cx: x(across.place(point)), cy: y(point.value), r: 3, style: `fill:${colourOf(index)}` }),
        ),
    ),
  );

  const pointermove = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    const scale = width / box.width;
    const [atX, atY] = [(event.clientX - box.left) * scale, (event.clientY - box.top) * scale];
    const distance = ({ point }) => Math.hypot(x(across.place(point)) - atX, y(point.value) - atY);
    const candidates = groups.flatMap(({ mean }, index) => mean.map((point) => ({ point, index })));
    if (!candidates.length) return;
    const { point, index } = candidates.reduce((best, each) => (distance(each) < distance(best) ? each : best));
    highlight(index);
    const when = `Round ${point.round}, after ${duration(1000 * point.seconds)}`;
    showTip(event, [groups[index].label, when, `${title}: ${written(point.value)}`]);
  };
  const pointerleave = () => {
    highlight(null);
    hideTip();
  };
  const heading = `${title} against ${byTime ? "time" : "rounds"}`;
  const attributes = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": heading, style: "cursor:default" };
  return h("div", {}, h("h3", {}, heading), svg("svg", { ...attributes, pointermove, pointerleave }, axes, drawn));
}

function comparisonTable({ headings, rows }) {
  const cells = rows.map((row, index) => [
    h("td", highlighting(index), lineSample(index)),
    row.map((text, column) => (column < DATA.label_count ? h("td", { class: "prose" }, text) : numberCell(text))),
  ]);
  return table(["", ...headings], cells);
}

function comparisonTables() {
  const [training, timing] = DATA.tables.map(comparisonTable);
  const aboutRuns = "The model's figures are those of the last round. Times leave out set-up and evaluation.";
  const aboutTimes = "Each is a mean over a run's rounds, but for the first plan. Errors count without their signs.";
  return [
    section("verdict", "Runs", aboutRuns, training, DATA.notes.map((text) => note(text))),
    section("timing", "Prediction and planning", aboutTimes, timing),
  ];
}

function comparisonCurves() {
  const entries = DATA.groups.map((group, index) =>
    h("span", { "data-group": index, ...highlighting(index) }, lineSample(index), group.label),
  );
  const charts = DATA.figures.map((each, index) => [false, true].map((byTime) => comparisonChart(each, index, byTime)));
  const hasSeeds = DATA.groups.some((group) => group.runs.length > 1);
  const columns = "grid-template-columns:repeat(auto-fit,minmax(max(min(340px,100%),40%),1fr))";
  return section(
    "curves",
    "Curves",
    hasSeeds && "A thin line is one run, and a thick one is the mean over the rounds that all runs of its row have.",
    h("div", { class: "legend", style: "overflow-wrap:anywhere" }, entries),
    h("div", { class: "curves", style: columns }, charts),
  );
}

if (DATA.curves_only) document.body.append(comparisonCurves(), tip);
else frame(note("Comparison"), ...comparisonTables(), comparisonCurves());
