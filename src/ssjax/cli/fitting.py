"""`ssjax fit`."""

import sys

import ssjax as sj
from ssjax.cli import console, runtime
from ssjax.cli.reading import read_file, shown_name
from ssjax.io.tables.dialect import has_times
from ssjax.io.tables.options import Options


def run(file: str, output: str, sensitivity: float | None, options: Options) -> None:
    """Fit a detector, and save it with the habits of the file that it learned from."""
    console.check_distinct((file,), [output])
    console.check_writable(output)
    try:
        table = read_file(file, options)
        runtime.start_jax()
        history = table.series[0].frame
        times = history.index if has_times(table.habits) else None
        frame = history.reset_index(drop=True)
        detector = sj.Detector.fit(frame, times=times, sensitivity=sensitivity or 1.0)
    except console.MISTAKES as error:
        console.complain(error, shown_name(file))
        sys.exit(console.FAILED)
    from ssjax.io.saving.archive import save_with_notes

    save_with_notes(output, detector, {"habits": table.habits})
    console.note(detector.description)
    console.note(f"Saved {output}, fitted to {len(history):,} rows.")
