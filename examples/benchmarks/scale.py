"""Measure the command line on a million rows: the time and memory of `detect` and `stream`.

It takes minutes, and needs Linux. Each command runs in a process of its own.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

COMMAND = [sys.executable, "-m", "ssjax"]
HISTORY = 5000
BLOCK = 10_000


def lines(start, stop):
    """CSV text, a minute a row: a daily cycle and noise, with an outlier and a shift each block."""
    yield "time,value\n"
    for first in range(start, stop, BLOCK):
        rows = np.arange(first, min(first + BLOCK, stop))
        values = np.random.default_rng(first).normal(50 + 3 * np.sin(2 * np.pi * rows / 1440))
        values += 12 * (rows % BLOCK == 2500) + 8 * ((rows + 2500) // BLOCK % 2)
        times = np.datetime_as_string(np.datetime64("2024-01-01T00:00") + rows, unit="s")
        yield "".join(f"{t},{v:.4f}\n" for t, v in zip(times, values, strict=True))


def write(path, rows):
    with path.open("w") as file:
        file.writelines(lines(0, rows))
    return path


def detect(path):
    """Wall seconds, CPU seconds, peak bytes and the number of events."""
    start = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, "detect", "-q", "--json", path], stdout=subprocess.PIPE
    ) as run:
        events = run.stdout.read().count(b'"kind"')
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        sys.exit("ssjax detect failed")
    return (
        time.perf_counter() - start,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * 1024,
        events,
    )


def stream(folder, marks):
    """Resident bytes, checkpoint bytes and seconds, once the results for each mark have come."""
    detector, state = folder / "detector.ssjax", folder / "state.ssjax"
    history = write(folder / "history.csv", HISTORY)
    subprocess.run([*COMMAND, "fit", "-q", history, "-o", detector], check=True)
    command = [*COMMAND, "stream", "-q", detector, "--state", state]
    found, start = [], time.perf_counter()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:

        def feed():
            run.stdin.writelines(lines(HISTORY, HISTORY + marks[-1]))
            run.stdin.flush()

        threading.Thread(target=feed, daemon=True).start()
        for count, _ in enumerate(run.stdout, 1):
            if count in marks:
                status = Path(f"/proc/{run.pid}/status").read_text()
                resident = int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024
                found.append((resident, state.stat().st_size, time.perf_counter() - start))
            if count == marks[-1]:
                run.stdin.close()
    if run.returncode:
        sys.exit("ssjax stream failed")
    return found


def verdict(met):
    return "met" if met else "**missed**"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="compared with a tenth of it")
    parser.add_argument("--only", choices=["detect", "stream"])
    options = parser.parse_args()
    sizes = (options.rows // 10, options.rows)
    print(f"| | {sizes[0]:,} rows | {sizes[1]:,} rows | Target |\n| --- | --- | --- | --- |")

    def show(title, pair, form, target=""):
        print(f"| {title} | {' | '.join(map(form, pair))} | {target} |", flush=True)

    seconds, megabytes = "{:.1f} s".format, lambda count: f"{count / 1e6:,.1f} MB"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.only != "stream":
            paths = [write(folder / f"{rows}.csv", rows) for rows in sizes]
            detect(paths[0])  # Fill the compilation cache, or compiling would flatter the ratio.
            wall, cpu, peak, events = zip(*map(detect, paths), strict=True)
            show("`detect`, time", wall, seconds, f"within 12x: {verdict(wall[1] <= 12 * wall[0])}")
            show("`detect`, CPU time", cpu, seconds)
            show("`detect`, peak memory", peak, megabytes, f"2 GB: {verdict(peak[1] < 2e9)}")
            show("`detect`, events", events, str, f"{2 / BLOCK:g} a row were put in")
        if options.only != "detect":
            resident, saved, wall = zip(*stream(folder, sizes), strict=True)
            same = verdict(resident[1] <= 1.02 * resident[0])
            show("`stream`, memory", resident, megabytes, f"the same, within 2%: {same}")
            show("`stream`, checkpoint", saved, lambda count: f"{count / 1e3:,.1f} kB")
            show("`stream`, time", wall, seconds)


if __name__ == "__main__":
    main()
