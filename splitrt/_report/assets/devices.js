// What each device was given to do, and what it used.

const SPLIT_KEY = [
  ["Part-1, on the client", "t1"],
  ["Part-2, on the helper", "t2"],
  ["Part-3, on the client", "t3"],
];

/** The model's layers as a bar in three parts. */
function splitCell([a, b]) {
  const { layers } = DATA;
  if (b >= layers.length) return h("td");
  const parts = [
    [0, a],
    [a, b],
    [b, layers.length],
  ];
  const range = ([start, stop]) => (stop - start > 1 ? `${layers[start]} to ${layers[stop - 1]}` : layers[start]);
  const lines = [counted(layers.length, "layer"), parts.map((part, index) => `Part-${index + 1}: ${range(part)}`)];
  const pieces = parts.map(([start, stop], index) =>
    h("i", { style: `flex:${stop - start};background:var(--${SPLIT_KEY[index][1]})` }),
  );
  return h("td", tipped(lines), h("div", { class: "split" }, pieces));
}

/** A heading, and a function from a client's figures to its cell, for each figure that some client has. */
function validationColumns(validated, label) {
  const all = [...validated.values()];
  const metrics = new Set(all.flatMap((each) => each.metrics.map(([name]) => name)));
  const has = (key) => all.some((each) => each[key] != null);
  const columns = [
    has("loss") && ["loss", (each) => figure(each.loss)],
    has("accuracy") && [scoreName(), (each) => score(each.accuracy)],
    ...[...metrics].map((name) => [name, (each) => figure(new Map(each.metrics).get(name))]),
  ];
  const cell = (text) => (client) => (validated.has(client) ? text(validated.get(client)) : NONE);
  return columns.filter(Boolean).map(([name, text]) => [`${label} ${name}`, cell(text)]);
}

/** In place of a helper, cuts and layers. */
function unsplitCells() {
  const bar = h("div", { class: "split" }, h("i", { style: "flex:1;background:var(--train)" }));
  return [
    h("td", { class: "soft" }, "None: unsplit"),
    h("td", { class: "soft" }, NONE),
    h("td", tipped(["The whole model, on the client"]), bar),
  ];
}

function deviceSection(round, sentBytes) {
  const plan = DATA.plans[round.plan];
  const leftOut = new Map(round.left_out);
  const [samples, validated] = [new Map(round.samples), new Map(round.validation?.clients)];
  const absence = DATA.job.selects_clients ? "Not sampled" : "Absent";
  const isResting = ({ name, role }, index) =>
    DATA.job.selects_clients && role === "client" && !plan[index] && !leftOut.has(name) && !validated.has(name);
  const figures = [
    ...validationColumns(validated, round.global_validation ? "Own" : "Validation"),
    ...validationColumns(new Map(round.global_validation?.clients), "Global"),
  ];
  const bytesCell = (bytes, tone) => numberCell(bytes ? size(bytes) : NONE, tone);
  const duty = ({ name, role }, choice) => {
    if (choice && choice[2] === null) return [...unsplitCells(), h("td", { class: "soft" }, NONE)];
    if (choice)
      return [
        nameCell(choice[2]),
        h("td", {}, `${choice[0]}, ${choice[1]}`),
        splitCell(choice),
        h("td", {}, choice[3]),
      ];
    const served = counted(plan.filter((each) => each?.[2] === name).length, "client");
    const text = role === "helper" ? `Helper of ${served}` : leftOut.has(name) ? "Left out" : absence;
    return [
      h("td", { class: text === "Left out" || text === "Absent" ? "warn" : "soft", title: leftOut.get(name) }, text),
      h("td"),
      h("td"),
      h("td"),
    ];
  };
  const row = (device, index) => [
    h("td", { class: "name", ...tipped([device.name, device.hardware]) }, device.name),
    duty(device, plan[index]),
    samples.size > 0 && numberCell(samples.get(device.name) ?? NONE),
    figures.map(([, text]) => numberCell(text(device.name))),
    bytesCell(round.planned_bytes[index], "soft"),
    bytesCell(round.used_bytes[index]),
    bytesCell(sentBytes && Object.hasOwn(sentBytes, device.name) && sentBytes[device.name]),
    round.emulated && h("td", { class: "soft" }, device.emulation[round.stage]),
  ];
  const rows = DATA.devices.flatMap((device, index) => (isResting(device, index) ? [] : [row(device, index)]));
  const resting = DATA.devices.length - rows.length;
  const headings = [
    ["Device", "Helper", "Cuts", "Layers", "Codec", samples.size > 0 && "Samples"],
    figures.map(([heading]) => heading),
    ["Memory predicted", "Memory used", "Sent"],
  ];
  return section(
    "devices",
    "Devices",
    "Memory used is the peak above what the process had in use before the round.",
    legend(SPLIT_KEY),
    table([headings, round.emulated && "Emulated as"], rows),
    resting > 0 && note(`Not listed: ${counted(resting, "client")} outside this round's sample.`),
  );
}
