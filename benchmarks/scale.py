"""The coordinator's time per client with 64 live clients, beside that with 6.

    python -m benchmarks.scale

It is the coordinator's CPU time in all its threads, from planning a round to holding the new global model.
"""

import statistics

from benchmarks import live
from benchmarks.tables import hardware, heading, row

ROUNDS = 5


def main() -> None:
    out = live.out_folder(live.parser(__doc__).parse_args())
    per_client_ms = []
    heading("Clients", "Round (s)", "Coordinator per client (ms)", "Planning a round (ms)", "First plan (ms)")
    for count in (6, 64):
        fleet = [
            live.devices("clients", f'name = "c", count = {count}'),
            live.devices("helpers", 'name = "h", count = 4'),
        ]
        folder = live.run(out / str(count), [*live.MODELS["cnn"], *fleet, f"train.rounds={ROUNDS}"])
        records = [folder.record(number) for number in range(1, ROUNDS + 1)]
        assert all(len(record.summary.clients) == count for record in records)
        per_client_ms.append(statistics.fmean(record.coordinator_cpu_ms for record in records) / count)
        row(
            count,
            f"{statistics.fmean(record.summary.measured_ms for record in records) / 1e3:.1f}",
            f"{per_client_ms[-1]:.1f}",
            f"{statistics.fmean(record.planning_ms for record in records):.0f}",
            f"{records[0].planning_ms:.0f}",
        )
    print(f"\nPer client, 64 take {per_client_ms[1] / per_client_ms[0]:.2f} times what 6 do.\n{hardware()}")


if __name__ == "__main__":
    main()
