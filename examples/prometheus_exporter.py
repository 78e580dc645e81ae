"""Serves a run's figures to Prometheus at http://127.0.0.1:9570/metrics. It needs `pip install prometheus-client`.

It listens only on loopback, as it asks for no password. Copy it into the job's folder, and name it there:
[train]
callbacks = [{ name = "prometheus_exporter.py:Exporter", port = 9570 }]
"""

from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

import splitrt

FIGURES = ("round", "train_loss", "test_loss", "test_accuracy", "predicted_ms", "measured_ms", "bytes")


class Exporter(splitrt.Callback):
    def __init__(self, port: int = 9570) -> None:
        self.port, self.server = port, None
        self.registry = own = CollectorRegistry()
        self.figures = {name: Gauge(f"splitrt_{name}", f"The last round's {name}", registry=own) for name in FIGURES}
        self.up = Gauge("splitrt_device_up", "Whether the device is in the run", ["device"], registry=own)
        self.events = Counter("splitrt_device_events", "Arrivals and losses", ["device", "event"], registry=own)

    def on_start(self, run: splitrt.Run) -> None:
        self.on_round(run.rounds[-1] if run.rounds else None)
        self.server, _ = start_http_server(self.port, addr="127.0.0.1", registry=self.registry)

    def on_round(self, finished: splitrt.Round | None) -> None:
        for name, gauge in self.figures.items():
            value = getattr(finished, name, None)
            gauge.set(float("nan") if value is None else value)

    def on_device(self, name: str, event: str, reason: str) -> None:
        self.up.labels(name).set(event == "joined")
        self.events.labels(name, event).inc()

    def on_end(self, run: splitrt.Run) -> None:
        if self.server:
            self.server.shutdown()
            self.server.server_close()
