// The report of a run. page.py writes its data.

const STATUS_TONES = { finished: "good", running: "warn", stopped: "warn", interrupted: "bad", failed: "bad" };
/** An error up to the first is shown as good, and one beyond the second as bad. */
const [CLOSE, FAR] = [0.03, 0.08];
/** A smaller gain is within what the planner's search varies by. */
const LEAST_GAIN = 0.005;
/** A round that lacks more than this share of its samples is shown as bad. */
const MUCH_DATA = 0.25;
const MOST_NAMED = 4;

// `rounds` lacks most of a long run's, but has both sides of each change that `where` can be asked about.
const { rounds, totals, job } = DATA;
const placeOf = (number) => rounds.findIndex(({ round }) => round === number);
const toneOf = (error) => (Math.abs(error) <= CLOSE ? "good" : Math.abs(error) <= FAR ? "warn" : "bad");
const roundError = (round) => errorOf(round.predicted_ms, round.measured_ms) ?? 0;
const hasInterval = (round) => round.predicted_low_ms != null;
const intervalHeld = (round) =>
  round.predicted_low_ms <= round.measured_ms && round.measured_ms <= round.predicted_high_ms;

/** The doubts about what was trained. They come before every figure that they put in doubt. */
const warnings = () =>
  DATA.warnings.length > 0 &&
  h(
    "section",
    { id: "warnings" },
    DATA.warnings.map((warning) => notice("bad", "Warning.", warning)),
  );

/** Such as " in rounds 1 to 4, 7". Nothing, if it holds for all rounds or for none yet. */
function where(holds) {
  const count = rounds.filter(holds).length;
  if (count === 0 || count === rounds.length) return "";
  const isEdge = (side) => (round, index) => holds(round) && !(rounds[index + side] && holds(rounds[index + side]));
  const [starts, ends] = [-1, 1].map((side) => rounds.filter(isEdge(side)).map(({ round }) => round));
  const stretches = starts.map((start, index) => (start === ends[index] ? start : `${start} to ${ends[index]}`));
  return ` in round${count > 1 ? "s" : ""} ${stretches.join(", ")}`;
}

function notices() {
  const inexact = DATA.approximations.map((each) => each + where((round) => round.approximations.includes(each)));
  const rankedFrom = rounds.at(-1)?.ranked_from;
  const progress = `${totals.rounds} of ${counted(Math.max(job.rounds, totals.rounds), "round")}`;
  const { overloaded } = totals; // Their numbers, or how many they are.
  const which = Array.isArray(overloaded) ? `round ${overloaded.join(", ")}` : counted(overloaded, "round");
  const ending = {
    failed: ["bad", `The run failed after ${progress}.`, DATA.error],
    stopped: ["warn", `The run was stopped after ${progress}.`, "Continue it with --resume."],
    interrupted: ["bad", `The coordinator is gone after ${progress}.`, "Continue the run with --resume."],
    running: ["warn", `Still running, with ${progress} done.`, "Run splitrt report again to see more."],
  }[DATA.status];
  const damaged = DATA.damage.length;
  return [
    ending && notice(...ending),
    DATA.privacy.map((statement) => notice("soft", "Privacy.", statement)),
    DATA.approximations.length > 0 &&
      notice("soft", "Not exact.", `The weights differ from plain PyTorch's, by ${inexact.join("; ")}.`),
    DATA.emulated &&
      notice(
        "warn",
        `Emulated${where((round) => round.emulated)}.`,
        "The work and the bytes are real, but slowdowns and link rates come from the job, not from real devices.",
      ),
    rankedFrom > 1 &&
      notice(
        "warn",
        `Judged on other data from round ${rankedFrom} on.`,
        "The figures of earlier rounds cannot be compared with these, and have no say in the best model.",
      ),
    overloaded.length !== 0 &&
      notice(
        "bad",
        "Machine overloaded.",
        `Devices had to wait for a free core in ${which}, so those measured times are too long.`,
      ),
    DATA.skipped > 0 &&
      notice(
        "warn",
        "Written in a hurry.",
        `Run splitrt report to add the events and memory of rounds 1 to ${DATA.skipped}.`,
      ),
    damaged > 0 && notice("bad", `${counted(damaged, "file")} of the run could not be read.`, DATA.damage[0]),
    DATA.scalars_failure &&
      notice("warn", "No TensorBoard scalars.", `The installed TensorBoard does not work: ${DATA.scalars_failure}`),
  ];
}

/** Who is missing from the round's model, and how much of the data with them. */
function leftOutNotice({ left_out: leftOut, left_out_share: share }) {
  if (!leftOut.length) return null;
  const named = leftOut.slice(0, MOST_NAMED).map(([client, reason]) => `${client}: ${reason.replace(/\.$/, "")}.`);
  const more = leftOut.length > MOST_NAMED ? ` And ${leftOut.length - MOST_NAMED} more.` : "";
  const data = share == null ? "" : `, with ${percent(share, 0)} of the round's samples`;
  const heading = `${counted(leftOut.length, "client")} left out${data}.`;
  return notice(share > MUCH_DATA ? "bad" : "warn", heading, named.join(" ") + more);
}

function intervalTile(round) {
  return tile(
    "90% interval",
    durations(round.predicted_low_ms, round.predicted_high_ms),
    `held in ${totals.intervals_held} of ${counted(totals.intervals, "round")}`,
    intervalHeld(round) ? "good" : "warn",
  );
}

function verdict(round, analysis) {
  const error = roundError(round);
  const batch = (text) => round.batch_measured_ms != null && round.batch_predicted_ms != null && text();
  const mean = totals.later_error;
  const scored = round.test_accuracy != null;
  const loss = figure(round.train_loss);
  const { validation, global_validation: ofGlobal } = round;
  const label = ofGlobal ? "Own models'" : "Validation";
  const tiles = [
    tile(
      `Round ${round.round} predicted`,
      duration(round.predicted_ms),
      batch(() => `${duration(round.batch_predicted_ms)} a batch`),
    ),
    hasInterval(round) && intervalTile(round),
    tile(
      "Measured",
      duration(round.measured_ms),
      batch(() => `${duration(round.batch_measured_ms)} a batch`),
    ),
    tile(
      "Error",
      signed(error),
      batch(() => `${signed(errorOf(round.batch_predicted_ms, round.batch_measured_ms))} a batch`),
      toneOf(error),
    ),
    mean != null &&
      tile(
        "Mean error after round 1",
        percent(mean),
        `${percent(Math.abs(roundError(rounds[0])))} in round 1`,
        toneOf(mean),
      ),
    !scored && tile("Training loss", loss),
    scored && tile(`Test ${scoreName()}`, score(round.test_accuracy), `training loss ${loss}`),
    round.metrics.map(([name, value]) => tile(`Test ${name}`, figure(value))),
    validation &&
      (validation.accuracy == null
        ? tile(`${label} loss`, figure(validation.loss), ofGlobal && `global ${figure(ofGlobal.loss)}`)
        : tile(
            `${label} ${scoreName()}`,
            score(validation.accuracy),
            ofGlobal ? `global ${score(ofGlobal.accuracy)}` : `loss ${figure(validation.loss)}`,
          )),
  ];
  const sentence = analysis && h("p", { class: "sentence" }, analysis.bottleneck);
  return h("section", { id: "verdict" }, h("div", { class: "tiles" }, tiles), sentence, leftOutNotice(round), notices());
}

function coverage(number) {
  const included = Object.keys(DATA.analyses);
  if (included.length === totals.rounds) return null;
  const links = included.map((each) =>
    h("button", { click: () => pick(Number(each)), "aria-pressed": String(each === String(number)) }, each),
  );
  const command = h("code", {}, `splitrt report DIR --round ${number in DATA.analyses ? "N" : number}`);
  return h(
    "section",
    { id: "coverage" },
    h(
      "div",
      { class: "row" },
      `This file holds the timelines of ${included.length} of ${counted(totals.rounds, "round")}: `,
      links,
    ),
    rounds.length < totals.rounds &&
      note(
        `It has the figures and events of ${rounds.length} rounds: the latest, the extremes, some with changes, ` +
          "and others at even steps. rounds.csv has the figures of all.",
      ),
    note("To add another, run ", command, "."),
  );
}

function adviceSection() {
  const { advice } = DATA;
  if (typeof advice === "string") return section("advice", "What would help most", advice);
  const most = largest(advice.map((each) => each.gain));
  const rows = advice.map(({ change, gain, predicted_ms: ms }) => [
    h("td", { class: "prose" }, change),
    h("td", { style: "width:22%" }, gain >= LEAST_GAIN && bar(gain / most, "good")),
    gain >= LEAST_GAIN
      ? [numberCell(percent(gain), "good"), numberCell(duration(ms))]
      : [numberCell("none", "soft"), numberCell(NONE, "soft")],
  ]);
  const about = "Each change alone, planned anew for the latest fleet. These are predictions, from a short search.";
  return section("advice", "What would help most", about, table(["Change", "", "Gain", "Round"], rows));
}

/** What differs between the plans of two rounds, for the clients that took part in both. */
function planChanges(before, after) {
  const words = ([a, b, helper, codec]) =>
    helper === null ? ["unsplit"] : [`cuts ${a}, ${b}`, `helper ${helper}`, `codec ${codec}`];
  const changes = DATA.devices.flatMap(({ name }, index) => {
    const [was, now] = [DATA.plans[before.plan][index], DATA.plans[after.plan][index]];
    const changed = was && now ? words(now).filter((word, place) => word !== words(was)[place]) : [];
    return changed.length ? [`${name}: ${changed.join(", ")}`] : [];
  });
  const more = changes.length > 4 ? `; and ${changes.length - 4} more` : "";
  return changes.length > 0 && note(`Now ${changes.slice(0, 4).join("; ")}${more}.`);
}

function eventSection() {
  const rows = rounds.flatMap((round, index) => {
    const lines = present([
      round.events.map((event) => h("p", {}, event)),
      round.left_out.map(([client, reason]) => h("p", { class: "warn" }, `${client} was left out: ${reason}`)),
      rounds[index - 1]?.round === round.round - 1 && planChanges(rounds[index - 1], round),
    ]);
    const link = h("button", { click: () => pick(round.round) }, round.round);
    return lines.length
      ? [[h("td", { style: "width:1%;vertical-align:top" }, link), h("td", { class: "prose" }, lines)]]
      : [];
  });
  const none = rounds.length < totals.rounds ? "None in the rounds that this file holds." : "None in the finished rounds.";
  const content = rows.length ? table(["Round", "What happened"], rows) : note(none);
  return section("events", "Faults and new plans", null, content);
}

const picker = h(
  "select",
  { id: "round", "aria-label": "Round", change: () => pick(Number(picker.value)) },
  rounds.map(({ round }) => h("option", { value: round }, `Round ${round} of ${totals.rounds}`)),
);
const stepper = (label, name, by) =>
  h("button", { "aria-label": name, click: () => pick(rounds[picker.selectedIndex + by].round) }, label);
const [previous, next] = [stepper("‹", "Previous round", -1), stepper("›", "Next round", 1)];
const chosen = h("div", { class: "stack" });

async function pick(number) {
  picker.value = number;
  [previous.disabled, next.disabled] = [number === 1, number === totals.rounds];
  const round = rounds[placeOf(number)];
  const analysis = number in DATA.analyses ? await unpack(DATA.analyses[number]) : null;
  if (Number(picker.value) !== number) return;
  hideTip();
  chosen.replaceChildren(
    ...present([
      verdict(round, analysis),
      coverage(number),
      analysis && [timelineSection(analysis.timeline), errorSection(analysis), pathSection(analysis)],
      deviceSection(round, analysis?.sent_bytes),
      curveSection(number, pick),
    ]),
  );
  redraw();
}

function start() {
  const count = (role) => counted(DATA.devices.filter((device) => device.role === role).length, role);
  const pace = job.pace === "free" ? "free pace" : job.pace;
  const facts = [
    job.model,
    count("client") + (job.clients_per_round ? `, ${job.clients_per_round} a round` : ""),
    count("helper"),
    `planner ${job.planner}`,
    job.strategy !== "FedAvg" && `strategy ${job.strategy}`,
    pace,
    DATA.started.slice(0, 16).replace("T", " "),
  ];
  const heading = [h("span", { class: `badge ${STATUS_TONES[DATA.status]}` }, DATA.status), note(present(facts).join(" · "))];
  if (!rounds.length) {
    return frame(
      heading,
      warnings(),
      section("verdict", "No round has finished", "So there is nothing to compare with a prediction.", notices()),
      dataSection(),
    );
  }
  frame(
    [heading, h("div", { class: "row" }, previous, picker, next)],
    warnings(),
    chosen,
    dataSection(),
    h("div", { class: "columns" }, adviceSection(), eventSection()),
  );
  return pick(DATA.opened);
}

start();
