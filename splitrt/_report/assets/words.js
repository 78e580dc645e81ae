// What things are called, and how quantities are written.

/** By kind of span: its name and its colour. */
const KINDS = {
  t1: ["T1: forward part-1", "t1"],
  t2: ["T2: forward part-2", "t2"],
  t3: ["T3: part-3 and loss", "t3"],
  t4: ["T4: backward part-2", "t4"],
  t5: ["T5: backward part-1", "t5"],
  train: ["Unsplit: the whole model", "train"],
  load: ["Loading a batch", "other"],
  step: ["Optimizer step", "other"],
  install: ["Setting up the parts", "other"],
  collect: ["Collecting the update", "other"],
  average: ["Aggregating the updates", "other"],
  weights: ["Download of the weights", "down"],
  send1: ["Upload of activations", "up"],
  send2: ["Download of activations", "down"],
  send3: ["Upload of gradients", "up"],
  send4: ["Download of gradients", "down"],
  update: ["Upload of the update", "up"],
};

/** The tasks that analysis.py sums spans into: a column's heading, and a longer name. */
const TASKS = {
  ...Object.fromEntries([1, 2, 3, 4, 5].map((number) => [`t${number}`, [`T${number}`, KINDS[`t${number}`][0]]])),
  train: ["Unsplit", KINDS.train[0]],
  up: ["Upload", "Uploads"],
  down: ["Download", "Downloads"],
  load: ["Data", "Loading batches"],
  step: ["Optimizer", "Optimizer steps"],
  weights: ["Weights", "Transfers of weights"],
  setup: ["Set-up", "Set-up and averaging"],
  wait: ["Waiting", "Waiting"],
};

const NONE = "–";
const digits = (number) => String(Math.abs(number) >= 100 ? Math.round(number) : Number(number.toPrecision(3)));
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share, places = 1) => `${(100 * share).toFixed(places)}%`;
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const largest = (numbers) => numbers.reduce((most, number) => Math.max(most, number), 0);

const figure = (number) => (number == null ? NONE : digits(number));
/** An accuracy, or the job's own metric in its place. */
const score = (number) => (number == null || DATA.job.own_metric ? figure(number) : percent(number));
const scoreName = () => (DATA.job.own_metric ? "metric" : "accuracy");

/** Negative where the prediction was too short. */
const errorOf = (predicted, measured) => (predicted != null && measured ? predicted / measured - 1 : null);

function signed(share, places = 1) {
  if (share == null) return NONE;
  const size = percent(Math.abs(share), places);
  return parseFloat(size) ? (share < 0 ? "−" : "+") + size : size;
}

function duration(ms) {
  if (ms < 999.5) return `${digits(ms)} ms`;
  if (ms < 119500) return `${(ms / 1000).toPrecision(3)} s`;
  const seconds = Math.round(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  return minutes < 60 ? `${minutes} min ${seconds % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** A range, with its unit only once where both ends have the same. */
function durations(lowMs, highMs) {
  const [low, high] = [lowMs, highMs].map((ms) => duration(ms).split(" "));
  const alike = low.length === 2 && high.length === 2 && low[1] === high[1];
  return alike ? `${low[0]}–${high.join(" ")}` : `${low.join(" ")} to ${high.join(" ")}`;
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${digits(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** Round numbers from `low` to `high`, at most about `count` of them. */
function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return { step, values: Array.from({ length }, (_, index) => (first + index) * step) };
}
