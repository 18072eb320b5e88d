"""The console on `ieee8500-live`: how often the page refreshes, and what it costs the loop.

The case runs three times: alone; with the server answering the requests of one page, made by a
script; and with Chromium drawing that page on this same machine. Options such as
`time.step=100ms` are passed on to `--set`.
"""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from host import steal_reported

import gridloop

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.console import ask, chromium, find, visit

RUN_S = 30
WATCH_S = 16
COUNT_STEPS_SHOWN = """seconds => new Promise(resolve => {
  const shown = [];
  const note = () => requestAnimationFrame(() => shown.push(performance.now()));
  new MutationObserver(note).observe(document.getElementById("step"), { childList: true });
  setTimeout(() => resolve(shown), 1000 * seconds);
})"""


def run(out, watch=None):
    """Run the case; with `watch`, serve the console and call it with the address."""
    scenario = Path(os.environ["GRIDLOOP_TEST_DATA"], "cases", "ieee8500-live", "scenario.toml")
    command = [sys.executable, "-m", "gridloop", "run", scenario, "-o", out]
    command += [f"--set={key}" for key in (f"time.duration={RUN_S}s", *sys.argv[1:])]
    command += ["--console"] if watch else []
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        if watch:
            url = next(line.split()[1] for line in process.stderr if line.startswith("Console:"))
            children = psutil.Process(process.pid).children(recursive=True)
            watch(url, next(child for child in children if child.cmdline()[-1] == "console"))
        process.communicate()
    return gridloop.Run(out).summary


def request_as_a_page(url, server):
    while not ask(url, "api/now")[1]["frame"]:
        time.sleep(0.25)
    ask(url, "api/scene")
    server.cpu_percent()
    end = time.monotonic() + RUN_S - 4
    for tick in itertools.count():
        if (began := time.monotonic()) > end:
            break
        ask(url, "api/now")
        if tick % 3 == 0:
            ask(url, "api/series")
            ask(url, "api/series?kind=inverter&index=0")
        time.sleep(max(began + 0.25 - time.monotonic(), 0))
    share, size_mb = server.cpu_percent(), server.memory_info().rss / 1e6
    print(f"The server takes {share:.0f}% of a core and {size_mb:.0f} MB")


def draw_in(browser):
    def watch(url, server):
        with visit(browser, url) as page:
            page.wait_for_selector("#map", timeout=300_000)
            shown = page.evaluate(COUNT_STEPS_SHOWN, WATCH_S / 2)
            find(page, "pv")
            with_history = page.evaluate(COUNT_STEPS_SHOWN, WATCH_S / 2)
            if (status := page.inner_text("#status")) != "Live":
                print(f"The page says {status}, so the rates below are too low")
        rates = [len(times) / (WATCH_S / 2) for times in (shown, with_history)]
        print(
            "Refreshes a second: {:.1f}, and {:.1f} with a device open (target: 2)".format(*rates)
        )

    return watch


def main():
    with tempfile.TemporaryDirectory() as scratch:
        summaries = {"no console": run(Path(scratch, "alone"))}
        summaries["server"] = run(Path(scratch, "server"), request_as_a_page)
        with chromium(shutil.which) as browser:
            summaries["server and browser"] = run(Path(scratch, "browser"), draw_in(browser))
    for label, summary in summaries.items():
        missed = f"{summary['missed_deadlines']} of {summary['steps']} deadlines missed"
        p99_ms = summary["latency_ms"]["p99"] or float("nan")
        print(f"{label:>20}: {missed}, p99 latency {p99_ms:.1f} ms")
    added = summaries["server"]["missed_deadlines"] - summaries["no console"]["missed_deadlines"]
    print(f"Missed deadlines added by the server: {added} (target: 0)")


if __name__ == "__main__":
    with steal_reported():
        main()
