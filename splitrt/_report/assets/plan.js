// The page of an offline plan. schedule.py writes its data.

async function start() {
  const { makespan_ms: makespan, lower_bound_ms: bound, clients } = DATA;
  const helpers = new Set(clients.map(([, helper]) => helper).filter((helper) => helper !== null));
  const tiles = [
    tile(DATA.whole_round ? "Round predicted" : "Makespan predicted", duration(makespan)),
    tile("Lower bound", duration(bound)),
    DATA.optimal
      ? tile("Above the optimum", "0%", "proven optimal", "good")
      : tile("Above the optimum", bound ? `≤ ${percent(makespan / bound - 1)}` : NONE),
  ];
  const verdict = h(
    "section",
    { id: "verdict" },
    h("div", { class: "tiles" }, tiles),
    DATA.bottleneck && h("p", { class: "sentence" }, DATA.bottleneck),
    note("Nothing here was measured.", !DATA.whole_round && " T1, T3 and T5 include their transfers."),
    DATA.emulated && notice("warn", "Emulated.", "The profiles come from an emulated fleet, not from real devices."),
  );
  const hasCuts = DATA.layers.length > 0;
  const row = ([client, helper, cuts]) => [
    nameCell(client),
    ...(cuts ? [nameCell(helper), h("td", {}, cuts.join(", ")), splitCell(cuts)] : unsplitCells()),
  ];
  frame(
    note(
      [counted(clients.length, "client"), `${counted(helpers.size, "helper")} in use`, `planner ${DATA.planner}`].join(
        " · ",
      ),
    ),
    verdict,
    timelineSection(await unpack(DATA.timeline)),
    hasCuts &&
      section(
        "devices",
        "Cuts",
        null,
        legend(SPLIT_KEY),
        table(["Client", "Helper", "Cuts", "Layers"], clients.map(row)),
      ),
  );
  redraw();
}

start();
