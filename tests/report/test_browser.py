"""The pages in headless Chromium, with a real mouse."""

import fcntl
import json

import msgspec
import pytest

from scripts.browser import CHROMIUM, Browser
from splitrt._planning.offline import OfflinePlanning
from splitrt._report.build import write_report
from splitrt._report.schedule import write_schedule
from splitrt._runs.records import MISSED_DEADLINE
from splitrt._types.data_stats import DataStats
from tests.report.folders import AWKWARD, made_up_fleet, write_federated_run, write_run

pytestmark = [pytest.mark.system, pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")]

CTRL = 2


@pytest.fixture(scope="module")
def browser():
    with Browser() as started:
        yield started


@pytest.fixture
def show(browser):
    """Opens a page and gives its text. Afterwards, it must have logged nothing and asked for nothing but itself."""
    opened = []

    def check():
        browser.evaluate("new Promise(requestAnimationFrame)")
        assert (browser.errors, browser.requests) == ([], [opened[-1].resolve().as_uri()])

    def show(page, **options):
        if opened:
            check()
        opened.append(page)
        browser.open(page, **options)
        return text(browser, "body")

    yield show
    check()


def text(browser, selector):
    return browser.evaluate(f"document.querySelector({selector!r}).innerText").replace("\N{NO-BREAK SPACE}", " ")


def box(browser, selector):
    return browser.evaluate(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")


def drag(browser, x, y, to_x):
    browser.mouse("Pressed", x, y, button="left", clickCount=1)
    browser.mouse("Moved", to_x, y, button="left", buttons=1)
    browser.mouse("Released", to_x, y, button="left", clickCount=1)


def click(browser, selector):
    place = box(browser, selector)
    drag(browser, place["x"] + 5, place["y"] + 5, place["x"] + 5)


def view(browser):
    return browser.evaluate("[shownGantt.from, shownGantt.to]")


def point_at(browser, device, ms, below=6):
    """That time on the device's measured lane."""
    row = f"shownGantt.rows.find((row) => row.chart.title === 'Measured' && row.lane.name === {device!r})"
    x, y = browser.evaluate(f"[shownGantt.x({ms}), {row}.y]")
    canvas = box(browser, ".lanes")
    return canvas["x"] + x, canvas["y"] + y + below


def colour_at(browser, x, y):
    canvas = box(browser, ".lanes")
    pixel = f"shownGantt.canvas.getContext('2d').getImageData({x - canvas['x']}, {y - canvas['y']}, 1, 1).data"
    return "#" + bytes(browser.evaluate(f"[...{pixel}]")[:3]).hex()


@pytest.mark.parametrize("dark", [False, True])
def test_the_verdict_comes_first_and_every_part_follows(tmp_path, browser, show, dark):
    changes = {2: {"overloaded": True, "left_out": {"b": "it died"}, "events": ["Round 2 has a new plan."]}}
    page = show(write_report(write_run(tmp_path, emulated=True, changes=changes)), dark=dark)
    verdict = text(browser, "section")
    for words in ("Round 3 predicted", "−20.0%", "75.0%", "of the critical path", "Emulated.", "free core in round 2"):
        assert words in verdict
    for words in ("Critical path", "3 MiB", "Test accuracy", "Free pace", "b was left out: it died", "a new plan."):
        assert words in page
    assert set(text(browser, "#errors tbody tr").split()) == {"All", "devices", "−20%"}
    assert browser.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0] < 128") == dark


def test_warnings_come_first_and_a_sampled_round_lists_only_its_clients(tmp_path, browser, show):
    markup = "<img src=x onerror=hit=1>"
    page = show(write_report(write_federated_run(tmp_path, markup), hurry=True))
    assert text(browser, "section") == f"Warning. The labels of {markup} are all alike."
    for words in ("40 clients, 2 a round", "strategy FedOpt", "planner mine.py:Mine", "Test and validation accuracy"):
        assert words in page
    for words in (f"Test {markup}", "0.25", "Validation accuracy", "87.5%"):
        assert words in text(browser, "#verdict")
    devices = text(browser, "#devices")
    assert "61\t0.75\t62.5%\t0.125" in devices and "38 clients outside" in devices and "resting" not in devices


def test_zoom_and_hover_follow_the_mouse(tmp_path, browser, show):
    folder = write_run(tmp_path)
    assert "Emulated" not in show(write_report(folder, hurry=True))
    spans = {span.kind: span for span in folder.record(3).spans if (span.client, span.batch) == ("a", 1)}
    middles_ms = {kind: (span.start_ms + span.end_ms) / 2 for kind, span in spans.items()}
    click(browser, "#whole")
    whole_ms = folder.record(3).summary.measured_ms
    assert view(browser) == pytest.approx([0, whole_ms], abs=0.01)

    x, y = point_at(browser, "a", middles_ms["t3"])
    for _ in range(4):
        start_ms, end_ms = view(browser)
        browser.mouse("Wheel", x, y, deltaX=0, deltaY=-100, modifiers=CTRL)
        browser.wait_for(f"shownGantt.to - shownGantt.from < {0.9 * (end_ms - start_ms)}")
    assert point_at(browser, "a", middles_ms["t3"])[0] == pytest.approx(x, abs=6)

    start_ms, _ = view(browser)
    drag(browser, x, y, x + 100)
    assert view(browser)[0] < start_ms

    click(browser, "#opening")
    waiting = "Next is T3: part-3 and loss, batch 2"
    for kind, below, words in (("t3", 6, "T3: part-3 and loss, batch 2"), ("send1", 17, "a → h"), ("t2", 6, waiting)):
        browser.mouse("Moved", *point_at(browser, "a", middles_ms[kind], below))
        browser.wait_for(f"!tip.hidden && tip.innerText.includes({words!r})")
    assert colour_at(browser, *point_at(browser, "a", middles_ms["t5"], below=1)) == "#9560dc"


def test_names_stay_text(tmp_path, browser, show):
    changes = {3: {"events": AWKWARD, "left_out": {AWKWARD[2]: AWKWARD[1]}}}
    path = tmp_path / "<b>$title & co"
    show(write_report(write_run(path, AWKWARD, ["<b>h</b>"], changes=changes, status="failed", error=AWKWARD[2])))
    for part in ("#errors", "#devices", "#events"):
        assert all(name in text(browser, part) for name in AWKWARD)
    browser.mouse("Moved", *point_at(browser, AWKWARD[2], 1))
    browser.wait_for(f"tip.innerText.includes({AWKWARD[2]!r})")
    assert browser.evaluate("[window.hit, document.images.length, document.scripts.length]") == [None, 0, 2]
    assert browser.evaluate("document.title").startswith(path.name)


def test_a_run_that_did_not_finish_says_how_it_stands(tmp_path, show):
    page = show(write_report(write_run(tmp_path / "early", rounds=0, status="failed", error="No plan fits.")))
    assert "No round has finished" in page and "No plan fits." in page

    changes = {1: {"train_loss": None, "test_accuracy": None, "batch_predicted_ms": None, "batch_measured_ms": None}}
    folder = write_run(tmp_path / "going", rounds=1, status="running", changes=changes)
    with folder.lock_file.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "Still running, with 1 of 3 rounds done" in show(write_report(folder))
    folder.round_file(1).write_text("{")
    page = show(write_report(folder))
    assert "The coordinator is gone" in page and "0001.json is damaged" in page
    assert not {"NaN", "undefined", "null"} & set(page.split())


def test_a_long_run_says_which_timelines_it_holds(tmp_path, browser, show):
    folder = write_run(tmp_path, [f"pi-{index}" for index in range(20)], rounds=30, batches=1)
    assert "timelines of 24 of 30 rounds" in show(write_report(folder))
    absent = browser.evaluate("DATA.rounds.find(({ round }) => !(round in DATA.analyses)).round")
    browser.evaluate(f"picker.value = {absent}; picker.dispatchEvent(new Event('change'))")
    browser.wait_for("!document.getElementById('timeline')")
    assert f"--round {absent}" in text(browser, "#coverage")
    page = show(write_report(folder, opened=absent, hurry=True))
    assert f"Round {absent} predicted" in page and "Timeline" in page


def test_a_round_too_long_to_keep_whole_says_so(tmp_path, show):
    folder = write_run(tmp_path, rounds=1)
    record = json.loads(folder.round_file(1).read_text())
    for part in (record, record["plans"][0]):
        part.update(spans=part["spans"][:80], spans_complete=False)
    folder.round_file(1).write_text(json.dumps(record))
    page = show(write_report(folder, hurry=True))
    assert "judged by the round's beginning" in page and "Measured: the round is too long" in page
    assert "Critical path" not in page


@pytest.mark.parametrize("whole_round", [False, True])
def test_a_plan_is_drawn(tmp_path, browser, show, whole_round):
    fleet = made_up_fleet(AWKWARD, ["h"], 2)
    fleet.round = fleet.round if whole_round else None
    write_schedule(tmp_path / "plan.html", "fleet.json", fleet, OfflinePlanning(fleet, "auto", 0.2, None), None)
    assert ("Round predicted" if whole_round else "Makespan predicted") in show(tmp_path / "plan.html")
    assert set(AWKWARD) < set(browser.evaluate("shownGantt.rows.map((row) => row.lane.name)"))


def test_an_unsplit_client_is_shown_with_no_helper_on_both_pages(browser, show, tmp_path):
    fleet = made_up_fleet(["a", "b"], ["h"], 8)
    fleet.round.unsplit = True
    fleet.clients[0].forward_ms = fleet.clients[0].backward_ms = [0.1] * 8
    fleet.clients[0].up_mbit = fleet.clients[0].down_mbit = 1
    fleet.clients[1].allowed_cuts = [(2, 7)]
    split_before = {1: {"cuts": {"a": (1, 7), "b": (2, 7)}, "assignment": {"a": "h", "b": "h"}}}
    folder = write_run(tmp_path / "run", fleet=fleet, changes=split_before)
    write_report(folder)
    page = show(folder.path / "report.html")
    assert "Now a: unsplit." in page
    assert "Unsplit: the whole model" in text(browser, "#timeline")
    assert "Helper of 1 client" in text(browser, "#devices")
    assert text(browser, "#devices").count("None: unsplit") == 1

    write_schedule(tmp_path / "plan.html", "fleet", fleet, OfflinePlanning(fleet, "auto", 5, None), None)
    assert "1 helper in use" in show(tmp_path / "plan.html")
    assert text(browser, "#devices").count("None: unsplit") == 1


def test_the_verdict_has_the_interval_and_the_data_that_a_deadline_dropped(tmp_path, browser, show):
    late = {"left_out": {"b": MISSED_DEADLINE}, "samples": {"a": 17}}
    times = {"predicted_ms": 1000, "predicted_low_ms": 900, "predicted_high_ms": 1200}
    folder = write_run(tmp_path, changes={2: times | {"measured_ms": 1100}, 3: times | late | {"measured_ms": 4000}})
    record = folder.record(3)
    record.left_out_samples = {"b": 83}
    folder.round_file(3).write_bytes(msgspec.json.encode(record))
    show(write_report(folder))
    verdict = text(browser, "#verdict")
    for words in ("900 ms to 1.20 s", "held in 1 of 2 rounds", "The deadline limits", "83% of the round's samples"):
        assert words in verdict
    assert browser.evaluate("document.querySelectorAll('.curves .band').length") == 2


#: Each quantity on the page that is on several lines, and each tile's figure that is, or sticks out of its tile.
BROKEN = r"""(() => {
  const broken = [], range = document.createRange();
  const lines = () => new Set([...range.getClientRects()].map(({ top }) => top)).size;
  for (const walker = document.createTreeWalker(document.querySelector("main"), 4); walker.nextNode(); )
    for (const { 0: words, index } of walker.currentNode.data.matchAll(/[\d.]+\s(ms|s|min|h|\w*B|Mbit)\b/g)) {
      range.setStart(walker.currentNode, index);
      range.setEnd(walker.currentNode, index + words.length);
      if (lines() > 1) broken.push(words);
    }
  for (const figure of document.querySelectorAll(".tile b")) {
    range.selectNodeContents(figure);
    if (lines() > 1 || figure.scrollWidth > figure.clientWidth) broken.push(figure.innerText);
  }
  return broken;
})()"""


@pytest.mark.parametrize(("low_ms", "high_ms"), [(10_200, 13_500), (125_000, 190_000)])
def test_no_number_parts_from_its_unit_at_any_width(tmp_path, browser, show, low_ms, high_ms):
    times = {"predicted_low_ms": low_ms, "predicted_high_ms": high_ms}
    events = [f"{'Then ' * count}a took 12 ms for 3 MiB at 10 Mbit/s." for count in range(30)]
    show(write_report(write_run(tmp_path, changes={3: times | {"events": events}}), hurry=True))
    for width in range(360, 1320, 40):
        browser.call("Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False)
        assert browser.evaluate(BROKEN) == [], width


def test_a_resumed_run_says_which_rounds_were_emulated_inexact_or_on_other_data(show, tmp_path):
    inexact = ['wire.codec = "int4"']
    later = {"emulated": False, "ranked_from": 3, "new_data": {"a": DataStats(samples=30)}}
    later |= {"test_data": DataStats(samples=12, checksum=1)}
    summary = {"emulated": True, "approximations": inexact, "data": {"a": DataStats(samples=21)}}
    page = show(write_report(write_run(tmp_path / "run", changes={3: later}, **summary)))
    assert "Emulated in rounds 1 to 2." in page and f"{inexact[0]} in rounds 1 to 2" in page
    assert "Judged on other data from round 3 on." in page and "From round 3, a had 30 samples." in page
    assert "From round 3, the test set had 12 samples." in page


def test_a_run_of_thousands_of_rounds_has_a_small_page_with_the_totals_of_all(show, browser, tmp_path):
    interval = {"predicted_low_ms": 0.0, "predicted_high_ms": 1e8}
    changes = {n: interval | {"emulated": n > 1234, "overloaded": n % 7 == 0} for n in range(1, 3001)}
    changes[777] |= {"measured_ms": 1e9}
    changes[2001] |= {"left_out": {"b": "it died"}}
    folder = write_run(tmp_path, rounds=3000, batches=1, changes=changes, emulated=True)
    shown = show(page := write_report(folder, opened=1502, hurry=True))
    assert page.stat().st_size < 700_000
    for words in (
        "held in 2999 of 3000",
        "Emulated in rounds 1235 to 3000",
        "in 428 rounds",
        "b was left out: it died",
    ):
        assert words in shown.replace(",", "")
    assert "Round 1502 predicted" in shown and "rounds.csv has the figures of all" in shown
    assert browser.evaluate("[1, 777, 3000].every((number) => placeOf(number) >= 0)")
    click(browser, "[aria-label='Next round']")
    browser.wait_for("document.querySelector('#verdict').innerText.includes('Round 1507 predicted')")
