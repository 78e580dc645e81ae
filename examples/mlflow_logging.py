"""Logs each round to MLflow's local store, in the folder `mlruns` of the run. It needs `pip install mlflow-skinny`.

[train]
callbacks = ["mlflow_logging.py:MlflowLogging"]
"""

import os

import mlflow

import splitrt

STATUSES = {"finished": "FINISHED", "stopped": "KILLED"}


class MlflowLogging(splitrt.Callback):
    def on_start(self, run: splitrt.Run) -> None:
        os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")  # Recent releases ask for this, or for a database.
        self.client = mlflow.MlflowClient((run.path / "mlruns").absolute().as_uri())
        earlier = self.client.search_runs(["0"])  # A resumed run goes on in the same one.
        self.run_id = (earlier[0] if earlier else self.client.create_run("0", run_name=run.path.name)).info.run_id

    def on_round(self, finished: splitrt.Round) -> None:
        names = ("train_loss", "test_loss", "test_accuracy", "predicted_ms", "measured_ms")
        figures = {name: getattr(finished, name) for name in names} | finished.metrics
        for name, value in figures.items():
            if value is not None:
                self.client.log_metric(self.run_id, name, value, step=finished.round)

    def on_end(self, run: splitrt.Run) -> None:
        self.client.set_terminated(self.run_id, STATUSES.get(run.status, "FAILED"))
