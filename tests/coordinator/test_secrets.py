"""Which of a job's arguments a run stores, and what it can still do without the others."""

import json

import pytest
import torch

import splitrt
from splitrt._job.load import load_job
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RoundRecord
from splitrt._runs.resume import stored_settings
from splitrt._runs.secret_arguments import Secrets
from splitrt._runs.writer import RunWriter
from tests.coordinator.test_checkpoints import finished
from tests.coordinator.test_resume import commit, job_file, open_run  # noqa: F401
from tests.live.harness import initial_model, write_job


@pytest.mark.parametrize(
    ("setting", "secret"),
    [
        ("model.args.token=hf_abc123", "hf_abc123"),
        ("model.args.licence=Open-Sesame-9", "Sesame"),
        ("model.args.name=sk0123456789abcdefghijklm", "0123456789"),
        ("data.args.dbPassword=tiger", "tiger"),
        ("data.args.db_name=me:tiger@db.internal", "tiger"),
        ("data.path=me:tiger@tcp(db)/images", "tiger"),
        ("data.args.pin=739154", "739154"),
        ('data.args.login=["me", "correct horse"]', "horse"),
        ('data.args.headers={ Authorization = "Bearer abc.def.123" }', "abc.def"),
        ('data.args.auth={ name = "tiger" }', "tiger"),
        ("data.path=s3://me:tiger@bucket/images", "tiger"),
        ("clients.a.data=https://example.org/a?sig=tiger", "tiger"),
        ('train.callbacks=[{ name = "w.py:W", hook = "https://example.org/T0/xyzzy" }]', "xyzzy"),
        ('train.strategy={ name = "s.py:S", wandb = "0f9e8d7c6b5a" }', "0f9e8d"),
        ('plan.planner={ name = "p.py:P", solver = { WLSSECRET = "tiger" } }', "tiger"),
        ('wire.codec={ name = "c.py:C", key = "tiger" }', "tiger"),
    ],
)
def test_a_secret_is_not_stored(job_file, setting, secret):  # noqa: F811
    stored, other = (
        stored_settings(load_job(job_file, [each])) for each in (setting, setting.replace(secret, secret + "1"))
    )
    assert secret not in json.dumps(stored) and stored != other


def test_what_is_known_to_be_harmless_is_stored(job_file):  # noqa: F811
    args = {"width": 64, "max_tokens": 4096, "act": "leaky_relu", "model_name": "bert-base-uncased", "edges": "reflect"}
    tables = {"model.args": args, "train.optimizer": {"name": "LBFGS", "line_search_fn": "strong_wolfe"}}
    stored = stored_settings(load_job(job_file, [*tables.items(), "data.path=data/2024-flowers"]))
    assert (stored["model"]["args"], stored["train"]["optimizer"]) == tuple(tables.values())
    assert stored["data"]["path"] == "data/2024-flowers"


def test_messages_and_logs_lose_the_secrets_that_they_quote(job_file, tmp_path):  # noqa: F811
    settings = ["model.args.token=hf_abc123", "data.args.db=postgres://me:tiger99@db/x", "data.args.key=a"]
    secrets, folder = Secrets(load_job(job_file, settings)), RunFolder(tmp_path)
    text = "Bad key a, 'hf_abc123' and tiger99 at ftp://you:lion@host/f?sig=77"
    assert secrets.without(text) == (
        "Bad key <data.args.key>, '<model.args.token>' and <data.args.db> at ftp://<hidden>@host/f?<hidden>"
    )
    folder.log_file("a").parent.mkdir()
    folder.log_file("a").write_text("401 for hf_abc123.\n")
    secrets.remove_from_logs(folder)
    assert folder.log_file("a").read_text() == "401 for *********.\n"


@pytest.mark.parametrize("is_old", [False, True])
def test_a_resume_notices_another_hidden_value_and_shows_neither(open_run, is_old):  # noqa: F811
    commit(run := open_run("data.args.shard=north-2024"))
    if is_old:
        info = json.loads(run.info_file.read_text())
        info["job"]["data"]["args"]["shard"] = "north-2024"
        run.info_file.write_text(json.dumps(info | {"stages": [], "warnings": ["north-2024 is small."]}))

    with pytest.raises(splitrt.InputError, match=r"data\.args was") as refusal:
        open_run("data.args.shard=south-2024")
    assert "-2024" not in str(refusal.value)
    open_run("data.args.shard=north-2024")
    assert "north-2024" not in run.info_file.read_text() + run.summary_file.read_text()


def test_the_best_model_takes_a_hidden_argument_from_the_job_file(tmp_path):
    code = "\n\ndef gated(token):\n    assert token == 'hf_abc123'\n    return build()\n"
    file = write_job(tmp_path / "job", code=code)
    file.write_text(file.read_text().replace(':build"', ':gated"\nargs = { token = "hf_abc123" }'))
    run, weights = RunWriter(tmp_path / "out", load_job(file), resume=False), initial_model().state_dict()
    run.begin()
    record = RoundRecord(
        summary=finished(1), plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0
    )
    run.commit(record, weights)
    run.release()

    torch.testing.assert_close(splitrt.read_run(run.path).best_model().state_dict(), weights)
    file.write_text(file.read_text().replace("abc123", "other"))
    with pytest.raises(splitrt.InputError, match=r"does not store model\.args\.token"):
        splitrt.read_run(run.path).best_model()
