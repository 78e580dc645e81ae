// Each client's samples and classes.

/** A cell lists this many classes, and its tooltip some more. */
const [CELL_CLASSES, TIP_CLASSES] = [12, 40];
const MOST_CHANGES = 8;

function classesCell({ classes, class_samples: counts }) {
  if (!classes) return h("td", { class: "soft" }, NONE);
  const names = classes.map((name, index) => (counts ? `${name} (${counts[index]})` : name));
  const first = (most) => names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
  return h("td", { class: "prose", ...(names.length > CELL_CLASSES && tipped([first(TIP_CLASSES)])) }, first(CELL_CLASSES));
}

function dataSection() {
  const { client_data: clients } = DATA;
  if (!clients.length) return null;
  const total = sum(clients.map(([, stats]) => stats.samples));
  const divided = clients.some(([, stats]) => stats.loaded_samples != null);
  const rows = clients.map(([name, stats]) => [
    nameCell(name),
    numberCell(stats.samples),
    divided && numberCell(stats.loaded_samples ?? NONE, "soft"),
    numberCell(percent(stats.samples / total)),
    numberCell(stats.classes?.length ?? NONE),
    classesCell(stats),
  ]);
  const about = `${counted(total, "training sample")} on ${counted(clients.length, "client")}.`;
  const headings = ["Client", "Samples", divided && "Before the partition", "Share", "Classes", "Which"];
  const changes = DATA.rounds.flatMap(({ round, new_data: changed }) =>
    changed.map(([name, words]) => `From round ${round}, ${name} had ${words}.`),
  );
  const unlisted = DATA.totals.data_changes - Math.min(changes.length, MOST_CHANGES);
  const more = unlisted > 0 ? ` summary.json has ${unlisted} earlier changes.` : "";
  const changed = changes.length > 0 && note(changes.slice(-MOST_CHANGES).join(" ") + more);
  return section("client-data", "Data", about, table(headings, rows), changed);
}
