"""Time ssjax beside its peers, with and without fast loops, and print Markdown tables."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

SUITES = sorted(path.stem for path in Path(__file__).parent.glob("suites/[!_]*.py"))
PEERS = ("dynamax", "cuthbert", "statsmodels", "simdkalman", "filterpy", "tinygp", "numba")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {SUITES}; all by default")
    parser.add_argument("--only", default="", help="run the cases whose title matches this regex")
    parser.add_argument("--loops", choices=["both", "fast", "plain"], default="both")
    parser.add_argument("--cache", action="store_true", help="keep JAX's compilation cache on")
    parser.add_argument("--worker", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is named {sorted(unknown)}; there are {SUITES}")
    if options.worker:
        return work(options)

    failed, device = [], None
    for suite in options.suites or SUITES:
        results = {"fast": {}, "plain": {}}
        for loops in results if options.loops == "both" else [options.loops]:
            cases, succeeded = launch(suite, loops, options)
            results[loops] = {case["title"]: case for case in cases}
            device = cases[0]["device"] if cases else device
            failed += [] if succeeded else [f"{suite} ({loops} loops)"]
        print(f"### {suite}\n\n{ratio_table(**results)}\n\n{cost_table(**results)}\n", flush=True)
    print(describe_machine(device))
    return f"Failed: {', '.join(failed)}" if failed else None


def launch(suite, loops, options):
    """Run a suite in a process of its own: XLA reads its flags once, for peers and ssjax alike."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cases.jsonl")
        path.touch()
        command = [sys.executable, __file__, suite, f"--loops={loops}", f"--only={options.only}"]
        cache = {"JAX_ENABLE_COMPILATION_CACHE": str(options.cache)}
        done = subprocess.run(
            [*command, f"--worker={path}"], env=os.environ | cache, stdout=sys.stderr
        )
        return [json.loads(line) for line in path.read_text().splitlines()], not done.returncode


def work(options):
    import jax
    from harness import measure

    import ssjax as sj

    if options.loops == "fast":
        sj.enable_fast_loops()
    jax.config.update("jax_enable_x64", True)
    with options.worker.open("w") as file:
        for case in importlib.import_module(f"suites.{options.suites[0]}").cases():
            if re.search(options.only, case.title) and (case.plain or options.loops == "fast"):
                print(f"{options.loops} loops: {case.title}", flush=True)
                found = {"title": case.title, "unit": case.unit, "runs": measure(case)}
                found["device"] = jax.devices()[0].device_kind
                print(json.dumps(found), file=file, flush=True)


def ratio_table(fast, plain):
    rows = []
    for title, case in (plain | fast).items():
        for i, peer in enumerate(case["runs"]):
            if i or len(case["runs"]) == 1:
                row = [f"{title}, a {case['unit']}" * (i < 2), peer["name"] * (i > 0)]
                row += ratio_cells(fast.get(title), i, peer["at_least"], peer["at_most"])
                rows.append(row + ratio_cells(plain.get(title), i, peer["plain_at_least"], None))
    columns = ["ssjax", "Other", "ssjax is", "Target"]
    return table(["Work", "Against", *columns, "Without fast loops: ssjax", *columns[1:]], rows)


def ratio_cells(case, i, at_least, at_most):
    if case is None:
        return [""] * 4
    ours, theirs = case["runs"][0]["seconds"], case["runs"][i]["seconds"]
    if not i:
        return [duration(ours), "", "", ""]
    target = ""
    if at_least is not None:
        target = f"{at_least:g}x faster: {'met' if theirs >= at_least * ours else '**missed**'}"
    if at_most is not None:
        target = f"within {at_most:g}x: {'met' if ours <= at_most * theirs else '**missed**'}"
    ratio = (
        f"{digits(max(theirs / ours, ours / theirs))}x {'faster' if ours < theirs else 'slower'}"
    )
    return [duration(ours), duration(theirs), ratio, target]


def cost_table(fast, plain):
    def listed(case, field, show):
        runs = [run for run in case["runs"] if run[field] is not None]
        return ", ".join(f"{run['name']} {show(run[field])}" for run in runs)

    rows = [
        [title, listed(case, "compile", duration), listed(case, "memory", size)]
        for title, case in (plain | fast).items()
    ]
    return table(["Work", "Compile time", "Peak memory"], rows)


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def digits(value):
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds):
    units = [(1, "s"), (1e-3, "ms"), (1e-6, "µs")]
    scale, unit = next((pair for pair in units if seconds >= pair[0]), (1e-9, "ns"))
    return f"{digits(seconds / scale)} {unit}"


def size(count):
    return f"{digits(count / 1e6)} MB" if count >= 1e6 else f"{digits(count / 1e3)} kB"


def describe_machine(device):
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    versions = [f"{name} {installed[name]}" for name in ("jax", *PEERS) if name in installed]
    return (
        f"Device: {device}, in float64. Host: {names[0] if names else platform.machine()}, "
        f"{os.cpu_count()} cores. Python {platform.python_version()}, {', '.join(versions)}."
    )


if __name__ == "__main__":
    sys.exit(main())
