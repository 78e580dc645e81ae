"""A round of splitrt beside one of Flower's FedAvg, which trains the whole ResNet-18 on each client.

    python -m benchmarks.flower

It needs the `flower` extra, and stays on loopback with Flower's telemetry off. Its clients are slowed by the same clock
as splitrt's, and wait for as long as the model's bytes take on their links, each way.
"""

import multiprocessing
import os
import socket
import time
from typing import Any

from benchmarks import live
from benchmarks.tables import hardware, heading, row
from splitrt._clock import SlowClock
from splitrt._job.load import load_job
from splitrt._job.settings import Job

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1", "FLWR_LOG_LEVEL": "ERROR"}


def train_client(job: Job, index: int, address: str) -> None:
    import flwr
    import torch
    import torchvision

    from splitrt._data.batches import Batches
    from splitrt._data.source import open_client_data
    from splitrt._job.code import Code
    from splitrt._training.optimizers import make_optimizer

    torch.set_num_threads(1)
    device, model = job.clients[index], torchvision.models.resnet18(**job.model.args)
    data = open_client_data(job.data, Code(job.folder, trusted=True), device.name, None, index, len(job.clients), 0)
    batches, clock = Batches(data, job.train, device.name), SlowClock(device.slowdown or 1)

    def step(optimizer: torch.optim.Optimizer, number: int) -> None:
        inputs, labels = batches.get(1, number).data
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()

    class Client(flwr.client.NumPyClient):
        def fit(self, parameters: list[Any], config: dict[str, Any]) -> tuple[list[Any], int, dict[str, Any]]:
            link_s = sum(array.nbytes for array in parameters) * 8 / 1e6 / (device.link_mbit or float("inf"))
            time.sleep(link_s)
            model.load_state_dict(dict(zip(model.state_dict(), map(torch.tensor, parameters), strict=True)))
            optimizer = make_optimizer(job.train, list(model.parameters()))
            for number in range(len(batches.sizes())):
                clock.begin()
                step(optimizer, number)
                clock.end()
            time.sleep(link_s)
            return [tensor.numpy() for tensor in model.state_dict().values()], batches.samples, {}

    step(make_optimizer(job.train, list(model.parameters())), 0)  # Warmed up, as splitrt's clients are by profiling.
    flwr.client.start_client(server_address=address, client=Client().to_client(), insecure=True)


def flower_ms(job: Job) -> float:
    import flwr
    import torchvision

    marks_s = []

    class Timed(flwr.server.strategy.FedAvg):
        def configure_fit(self, *arguments: Any, **options: Any) -> Any:
            instructions = super().configure_fit(*arguments, **options)  # Waits for the clients to connect.
            marks_s.append(time.monotonic())
            return instructions

        def aggregate_fit(self, number: int, results: list[Any], failures: list[Any]) -> Any:
            assert len(results) == len(job.clients), failures
            averaged = super().aggregate_fit(number, results, failures)
            marks_s.append(time.monotonic())
            return averaged

    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    weights = [tensor.numpy() for tensor in torchvision.models.resnet18(**job.model.args).state_dict().values()]
    count = len(job.clients)
    strategy = Timed(
        fraction_evaluate=0,
        min_fit_clients=count,
        min_available_clients=count,
        initial_parameters=flwr.common.ndarrays_to_parameters(weights),
    )
    spawn = multiprocessing.get_context("spawn")
    clients = [spawn.Process(target=train_client, args=(job, index, address), daemon=True) for index in range(count)]
    for client in clients:
        client.start()
    flwr.server.start_server(server_address=address, strategy=strategy, config=flwr.server.ServerConfig(1, 900))
    for client in clients:
        client.join(30)
    return (marks_s[1] - marks_s[0]) * 1e3


def main() -> None:
    out = live.out_folder(live.parser(__doc__).parse_args())
    own_ms = live.run(out / "splitrt", []).summary().rounds[0].measured_ms
    other_ms = flower_ms(load_job(live.FLEET))
    heading("Runtime", "Round (s)", "Speed-up")
    row("Flower", f"{other_ms / 1e3:.1f}", "1.00")
    row("splitrt", f"{own_ms / 1e3:.1f}", f"{other_ms / own_ms:.2f}")
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
