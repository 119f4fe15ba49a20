"""The web app's CPU time, as it watches a study of 1,000 runs and one of 100,000.

The study runs from a terminal, and goes on at 10 runs a second once it has that many. Chromium
does what a modeller would. Only the app's own process is timed, once a first study has warmed it.
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
from playwright.sync_api import Page, expect, sync_playwright

SIZES, REFRESHES = (1_000, 100_000), 15
MODEL = """\
import itertools, math, time

COUNT = itertools.count()

def decay(a, b, c, size):
    if next(COUNT) >= size:
        open(f"reached-{size}", "w").close()
        time.sleep(0.1)
    return [a * math.exp(-b * t) + c for t in range(10)]
"""
STUDY = """\
[model]
function = "model.py:decay"
[parameters]
a = [0, 10]
b = [0, 1]
c = [0, 2]
size = {size}
[targets.y]
observed = [6.1, 4.6, 3.8, 3.0, 2.5, 2.2, 1.8, 1.6, 1.5, 1.3]  # synthetic
[method]
name = "monte-carlo"
max_runs = 200000
seed = 1
"""


@contextlib.contextmanager
def calibrant(folder: Path, *words: str) -> Iterator["subprocess.Popen[str]"]:
    command = [sys.executable, "-m", "calibrant", *words]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def steps(tab: Page, address: str) -> dict[str, Callable[[], object]]:
    def open_study() -> None:
        tab.goto(address)
        expect(tab.locator(".js-plotly-plot")).to_have_count(2)

    def open_results() -> None:
        tab.get_by_role("button", name="See the results").click()
        expect(tab.get_by_role("tabpanel").locator(".js-plotly-plot")).to_be_visible()

    def open_runs() -> None:
        tab.get_by_role("tab", name="Runs").click()
        expect(tab.locator(".runs tbody tr")).to_have_count(12)

    def sort_runs() -> None:
        tab.get_by_role("button", name="b", exact=True).click()
        expect(tab.locator("[aria-sort=ascending]")).to_have_text("b")

    def open_run() -> None:
        tab.locator(".runs tbody tr").first.click()
        expect(tab.get_by_role("dialog").locator(".js-plotly-plot")).to_be_visible()

    return {
        "open the study": open_study,
        "a refresh": lambda: tab.wait_for_timeout(1000 * REFRESHES),
        "open the results": open_results,
        "a page of runs": open_runs,
        "sort by a parameter": sort_runs,
        "a run's fit": open_run,
    }


def measure(tab: Page, app: psutil.Process, address: str, size: int) -> dict[str, float]:
    folder, name, seconds = Path(app.cwd()), f"study-{size}.toml", {}
    (folder / name).write_text(STUDY.format(size=size))
    with calibrant(folder, "run", name, "--workers", "1") as study:
        while not (folder / f"reached-{size}").exists():
            assert study.poll() is None, "the study has ended"
            time.sleep(0.5)
        for step, do in steps(tab, f"{address}&study={name}").items():
            before = sum(app.cpu_times()[:2])
            do()
            count = REFRESHES if step == "a refresh" else 1
            seconds[step] = (sum(app.cpu_times()[:2]) - before) / count
        tab.goto("about:blank")
    return seconds


def main() -> None:
    expect.set_options(timeout=120_000)
    with (
        tempfile.TemporaryDirectory() as folder,
        calibrant(Path(folder), "gui", "--no-browser") as app,
        sync_playwright() as playwright,
    ):
        assert app.stdout
        address = app.stdout.readline().split()[-1]
        Path(folder, "model.py").write_text(MODEL)
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        process = psutil.Process(app.pid)
        _, small, large = (measure(tab, process, address, size) for size in (100, *SIZES))
    print(f"{'CPU seconds':20} {SIZES[0]:8,} {SIZES[1]:8,}")
    for step in small:
        print(f"{step:20} {small[step]:8.3f} {large[step]:8.3f}")


if __name__ == "__main__":
    main()
