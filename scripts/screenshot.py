"""Remakes the report's picture from a run folder: `python -m scripts.screenshot DIR`."""

import argparse
from pathlib import Path

from scripts.browser import Browser
from splitrt._report.build import write_report
from splitrt._runs.folder import RunFolder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "images" / "report.png")
    arguments = parser.parse_args()
    with Browser() as browser:
        browser.open(write_report(RunFolder(arguments.folder)), scale=2)
        arguments.out.write_bytes(browser.screenshot(down_to="#timeline"))


if __name__ == "__main__":
    main()
