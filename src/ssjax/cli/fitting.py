"""`ssjax fit`."""

import sys

import ssjax as sj
from ssjax.cli import console, runtime
from ssjax.cli.output_paths import check_outputs
from ssjax.cli.reading import read_file, read_holidays_option, shown_name
from ssjax.io.tables.dialect import has_times
from ssjax.io.tables.options import Options


def run_fit(
    file: str, output: str, holidays: str | None, sensitivity: float | None, options: Options
) -> None:
    """Fit a detector, and save it with the dialect of the file that it learned from."""
    check_outputs(inputs=[file, *filter(None, [holidays])], outputs=[output])
    dates = read_holidays_option(holidays, options)
    try:
        table = read_file(file, options)
        runtime.start_jax()
        history = table.series[0].frame
        times = history.index if has_times(table.dialect) else None
        frame = history.reset_index(drop=True)
        detector = sj.Detector.fit(
            frame, times=times, holidays=dates, sensitivity=sensitivity or 1.0
        )
    except console.USER_ERRORS as error:
        console.report_error(error, shown_name(file))
        sys.exit(console.EXIT_FAILED)
    from ssjax.io.stream.checkpoint import save_detector

    save_detector(output, detector, table.dialect)
    console.note(detector.description)
    console.note(f"Saved {output}, fitted to {len(history):,} rows.")
