// The section around the Gantt charts: buttons, legend, zoom and hover.

/** A long round opens at its first few batches, where single tasks can be told apart. */
const OPENING_BATCHES = 3;

let shownGantt = null;
const redraw = () => shownGantt?.draw();
addEventListener("resize", redraw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);

/** Call `redraw` once the section is in the page. */
function timelineSection(timeline) {
  const before = shownGantt;
  const gantt = (shownGantt = new Gantt(timeline));
  const openingMs = opening(gantt);
  const hasPath = timeline.charts.some((chart) => chart.critical.length);
  gantt.to = openingMs ?? gantt.total;
  if (before) Object.assign(gantt, { paired: before.paired, criticalOnly: before.criticalOnly && hasPath });
  listen(gantt);

  const button = (id, label, click, name) => h("button", { id, click, "aria-label": name }, label);
  const toggle = (id, label, key) => {
    const click = (event) => {
      event.target.setAttribute("aria-pressed", (gantt[key] = !gantt[key]));
      gantt.draw();
    };
    return h("button", { id, click, "aria-pressed": String(gantt[key]) }, label);
  };
  const buttons = [
    hasPath && toggle("critical", "Critical path", "criticalOnly"),
    timeline.charts.length > 1 && toggle("paired", "Pair by device", "paired"),
    openingMs && button("opening", "First batches", () => gantt.show(0, openingMs)),
    button("whole", "Show all", () => gantt.show(0, Infinity)),
    button("zoom-out", "−", () => gantt.zoom(0.5), "Zoom out"),
    button("zoom-in", "+", () => gantt.zoom(2), "Zoom in"),
  ];
  const hasTransfers = timeline.charts.some((chart) => chart.sender.some((sender) => sender >= 0));
  const key = [
    ...["t1", "t2", "t3", "t4", "t5"].map((kind) => KINDS[kind]),
    ...(timeline.charts.some((chart) => chart.kind.includes("train")) ? [KINDS.train] : []),
    ...(hasTransfers
      ? [
          ["Other work", "other"],
          ["Upload", "up", "thin"],
          ["Download", "down", "thin"],
        ]
      : []),
    ["Waiting", "wait", "wait"],
  ];
  const partial = timeline.charts.filter((chart) => !chart.complete);
  const [predicted] = timeline.charts;
  const allowanceMs = predicted.complete ? predicted.end_ms - gantt.ends[0] : 0;
  const allowance =
    Math.abs(allowanceMs) > 0.01 * predicted.end_ms &&
    note(
      `The predicted tasks end at ${duration(gantt.ends[0])}. Jitter, and what they left unexplained in earlier rounds, `,
      `make the prediction ${duration(predicted.end_ms)}.`,
    );
  return h(
    "section",
    { id: "timeline" },
    h("div", { class: "row" }, h("h2", {}, "Timeline"), buttons),
    legend(key),
    partial.map((chart) => note(`${chart.title}: the round is too long to keep every task, so a part of it is blank.`)),
    h("div", {}, gantt.axis, gantt.canvas),
    allowance,
    note(
      "Each helper is followed by its clients. Drag to move. To zoom, pinch, double-click, or scroll with Ctrl held.",
    ),
  );
}

function opening({ charts }) {
  if (!charts.some((chart) => chart.batch.includes(2 * OPENING_BATCHES))) return null;
  // The client that gets there last sets the length, since at free pace others run far ahead.
  const starts = charts.flatMap((chart) =>
    chart.tracks.map(({ work }) =>
      work.find((span) => ["t1", "train"].includes(span.kind) && chart.batch[span.index] === OPENING_BATCHES),
    ),
  );
  return largest(starts.map((span) => span?.start ?? 0)) || null;
}

function listen(gantt) {
  const { canvas, axis } = gantt;
  const point = (event) => {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const timeAt = (event) => gantt.timeAt(Math.max(GUTTER, point(event)[0]));
  let grabbedMs = 0;
  const pointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    grabbedMs = timeAt(event);
    hideTip();
  };
  const pointermove = (event) => {
    if (canvas.hasPointerCapture(event.pointerId)) {
      return gantt.show(gantt.from + grabbedMs - timeAt(event), gantt.to - gantt.from);
    }
    const lines = describe(gantt, gantt.find(...point(event)));
    return lines ? showTip(event, lines) : hideTip();
  };
  // A plain wheel is left to scroll the page, which a tall chart would otherwise trap.
  const wheel = (event) => {
    if (event.ctrlKey || event.metaKey)
      gantt.zoom(2 ** Math.max(-0.6, Math.min(0.6, -event.deltaY / 50)), timeAt(event));
    else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) gantt.pan(event.deltaX / gantt.width);
    else return;
    event.preventDefault();
    hideTip();
  };
  const keydown = (event) => {
    const pan = { ArrowLeft: -0.2, ArrowRight: 0.2 }[event.key];
    const zoom = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if (pan) gantt.pan(pan);
    if (zoom) gantt.zoom(zoom);
  };
  const dblclick = (event) => gantt.zoom(2, timeAt(event));
  filled(canvas, { pointerdown, pointermove, pointerleave: hideTip, wheel, keydown, dblclick }, []);

  const centre = (event) => {
    if (event.type === "pointerdown") axis.setPointerCapture(event.pointerId);
    if (!axis.hasPointerCapture(event.pointerId)) return;
    const length = gantt.to - gantt.from;
    gantt.show(((point(event)[0] - GUTTER) / gantt.width) * gantt.total - length / 2, length);
  };
  filled(axis, { pointerdown: centre, pointermove: centre }, []);
}

function describe(gantt, { row, span, before, after }) {
  if (!row) return null;
  const { chart, lane } = row;
  const whose = (each) => {
    const [client, batch] = [gantt.lanes[chart.client[each.index]], chart.batch[each.index]];
    return (client && client !== lane ? ` for ${client.name}` : "") + (batch >= 0 ? `, batch ${batch + 1}` : "");
  };
  const times = (start, end) => `${chart.title}: ${duration(end - start)}, from ${duration(start)}`;
  if (!span && !after) return [lane.name, lane.role];
  if (!span) {
    const title = chart.complete ? "Waiting" : "Waiting, or not recorded";
    return [title, lane.name, times(before?.end ?? 0, after.start), `Next is ${KINDS[after.kind][0]}${whose(after)}`];
  }
  const { index } = span;
  const other = gantt.charts.find((each) => each !== chart);
  const track = other?.tracks[gantt.lanes.indexOf(lane)];
  const isTwin = (each) =>
    each.kind === span.kind &&
    ["client", "batch"].every((column) => other[column][each.index] === chart[column][index]);
  const twin = track && (track.work.find(isTwin) ?? track.transfers.find(isTwin));
  const [sender, device] = [gantt.lanes[chart.sender[index]], gantt.lanes[chart.device[index]]];
  return [
    KINDS[span.kind][0] + whose(span),
    sender ? `${sender.name} → ${device.name}, ${size(chart.size_bytes[index])}` : lane.name,
    times(span.start, span.end),
    twin && `${other.title}: ${duration(twin.end - twin.start)}`,
    chart.codec_us[index] > 0 && `Includes ${duration(chart.codec_us[index] / 1000)} in the codec`,
    span.critical && "On the critical path",
  ];
}
