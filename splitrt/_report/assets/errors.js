// Where a round's prediction was off, and what its length came from.

const MOST_PATH_ROWS = 8;
const MOST_DEVICES_IN_VIEW = 16;
const added = (pairs) => [0, 1].map((side) => sum(pairs.map((pair) => pair[side])));

function errorSection({ errors, timeline }) {
  const devices = timeline.lanes
    .filter(({ name }) => Object.hasOwn(errors, name))
    .map(({ name }) => [name, errors[name]]);
  const tasks = Object.keys(TASKS).filter((task) => devices.some(([, pairs]) => pairs[task]));
  const totals = Object.fromEntries(
    tasks.map((task) => [task, added(devices.map(([, pairs]) => pairs[task] ?? [0, 0]))]),
  );
  const roundMs = timeline.charts[1].end_ms;
  const offMs = ([predicted, measured]) => Math.abs(predicted - measured);
  // Waits follow from the other errors, so they don't set the scale. Nor does an error too small to matter.
  const causes = (pairs) => tasks.filter((task) => task !== "wait" && pairs[task]).map((task) => offMs(pairs[task]));
  const scaleMs = (rows) => largest([0.05 * roundMs, ...rows.flatMap(causes)]);

  const row = (name, pairs, fullMs) => [
    nameCell(name),
    tasks.map((task) => {
      if (!pairs[task]) return h("td");
      const [predicted, measured] = pairs[task];
      const strength = task === "wait" ? 0 : (55 * offMs(pairs[task])) / fullMs;
      const style = `background:color-mix(in srgb,var(--${predicted < measured ? "short" : "long"}) ${strength}%,transparent)`;
      const lines = [TASKS[task][1], name, `Predicted: ${duration(predicted)}`, `Measured: ${duration(measured)}`];
      return h(
        "td",
        { style, class: strength < 4 && "soft", ...tipped(lines) },
        signed(errorOf(predicted, measured), 0),
      );
    }),
  ];
  const many = devices.length > MOST_DEVICES_IN_VIEW;
  if (many) devices.sort(([, one], [, other]) => sum(causes(other)) - sum(causes(one)));
  const fullMs = scaleMs(devices.map(([, pairs]) => pairs));
  const rows = [
    row("All devices", totals, scaleMs([totals])),
    ...devices.map(([name, pairs]) => row(name, pairs, fullMs)),
  ];
  const partial = timeline.charts.some((chart) => !chart.complete);
  return section(
    "errors",
    "Error by task and device",
    "The prediction's error in each sum of times. The stronger the colour, the more time it amounts to." +
      (many ? " The devices that are furthest off come first." : "") +
      (partial ? " Only the tasks that both timelines hold are compared." : ""),
    legend([
      ["Took longer than predicted", "short"],
      ["Took less", "long"],
    ]),
    table(["Device", tasks.map((task) => TASKS[task][0])], rows, "heat"),
  );
}

function pathSection({ path_by_place: byPlace, path_by_task: byTask, timeline }) {
  if (!byPlace.length) return null;
  const known = timeline.charts.map((chart) => chart.critical.length > 0);
  const list = (heading, all) => {
    const rest = all.length > MOST_PATH_ROWS ? all.slice(MOST_PATH_ROWS - 1) : [];
    const entries = all.slice(0, all.length - rest.length);
    if (rest.length) entries.push([`${rest.length} others`, added(rest.map(([, pair]) => pair))]);
    const mostMs = largest(entries.flatMap(([, pair]) => pair));
    const rows = entries.map(([name, pair]) => [
      nameCell(name),
      h(
        "td",
        { class: "wide" },
        pair.map((ms, side) => known[side] && bar(ms / mostMs, side ? "accent" : "predicted")),
      ),
      pair.map((ms, side) => numberCell(known[side] ? duration(ms) : NONE, side ? "" : "soft")),
    ]);
    return table([heading, "", "Predicted", "Measured"], rows);
  };
  return section(
    "path",
    "Critical path",
    "The chain of tasks and transfers that made the round as long as it was. Speeding up anything else gains nothing.",
    known.includes(false) && note("A timeline that is partly blank has none."),
    legend([
      ["Predicted", "predicted"],
      ["Measured", "accent"],
    ]),
    h(
      "div",
      { class: "columns" },
      list("Device or link", byPlace),
      list(
        "Task",
        byTask.map(([task, pair]) => [TASKS[task][1], pair]),
      ),
    ),
  );
}
