"""`ssjax stream`."""

import contextlib
import json
import os
import signal
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ssjax.cli import console, runtime
from ssjax.cli.reading import read_holidays_option
from ssjax.io.results import time_to_json
from ssjax.io.stream.feed import Feed
from ssjax.io.stream.replay import ReplayFilter
from ssjax.io.stream.rows import FeedRow
from ssjax.io.tables import text
from ssjax.io.tables.options import Options

if TYPE_CHECKING:
    from ssjax.io.stream.checkpoint import Checkpoint

_TRAINING_ROWS = 200
_ROWS_AT_ONCE = 2048
"""The most rows that are scored before their lines are written."""


def run_stream(
    detector: str | None,
    state: str | None,
    train: int | None,
    checkpoint_seconds: float,
    no_replay: bool,
    holidays: str | None,
    sensitivity: float | None,
    options: Options,
) -> None:
    """Score standard input until it ends.

    A row's line is written before the row enters a checkpoint, so a crash can repeat a line,
    with the same content, and never lose one.
    """
    runtime.start_jax()
    resuming = state is not None and os.path.exists(state)
    current = _starting_checkpoint(state if resuming else detector, resuming, train, sensitivity)
    dates = read_holidays_option(holidays, options)
    if dates is not None:
        current = current.with_holidays(dates)
    feed = Feed(options, current.dialect, note=console.note, warn=console.say)
    replay_filter = ReplayFilter(current.offset, note=console.say, replay=not no_replay)
    saved = current
    saved_at = time.monotonic()
    if state and not resuming:
        current.save(state)
    try:
        with _ending_on_sigterm():
            for batch in _row_batches(feed, options.encoding):
                rows = replay_filter.new_rows(batch)
                if not rows:
                    continue
                # A signal can come at any point, so `current` changes only after the writing.
                upcoming = current._replace(dialect=feed.dialect, offset=replay_filter.offset)
                upcoming, lines = upcoming.advance(rows)
                sys.stdout.write("".join(json.dumps(line) + "\n" for line in lines))
                sys.stdout.flush()
                current = upcoming
                if state and time.monotonic() - saved_at >= checkpoint_seconds:
                    current.save(state)
                    saved = current
                    saved_at = time.monotonic()
    finally:
        if state and saved is not current:
            current.save(state)
    replay_filter.stop_skipping()
    _report_ending(current, feed.bad_rows)


def _starting_checkpoint(
    path: str | None, resuming: bool, train: int | None, sensitivity: float | None
) -> "Checkpoint":
    """The checkpoint or detector at `path`, or a new one, with the command's settings."""
    # This imports JAX, which `start_jax` must be the first to set up.
    from ssjax.io.stream.checkpoint import Checkpoint

    checkpoint = Checkpoint.load(path) if path else Checkpoint()
    if resuming:
        console.note(f"Resuming from {path}, at row {checkpoint.rows:,}.")
    else:
        # Another stream's checkpoint may serve as the detector, but its offset is not this feed's.
        checkpoint = checkpoint._replace(offset=None)
    checkpoint = checkpoint._replace(
        train=train or checkpoint.train or _TRAINING_ROWS,
        sensitivity=sensitivity or checkpoint.sensitivity,
    )
    if checkpoint.detector is None:
        console.note(f"Learning from the first {checkpoint.train:,} rows; see --train.")
    return checkpoint


def _report_ending(final: "Checkpoint", bad_rows: int) -> None:
    if bad_rows:
        console.say(f"Bad rows skipped: {bad_rows:,}.")
    if final.detector is None:
        console.say(
            f"Nothing was scored: only {final.rows:,} of {final.train:,} training rows came."
        )
        return
    for event in final.detector.pending:
        kind = event.kind.replace("_", " ")
        console.say(f"Still open: {kind} of {event.size:+.4g} at {time_to_json(event.time)}.")


def _row_batches(feed: Feed, encoding: str | None) -> Iterator[list[FeedRow]]:
    """Whatever rows have arrived: one at a time from a slow feed, and many from a fast one."""
    notes: list[str] = []
    for lines in text.line_batches(text.byte_chunks(sys.stdin.buffer), encoding, notes):
        while notes:
            console.note(notes.pop())
        for start in range(0, len(lines), _ROWS_AT_ONCE):
            yield feed.take(lines[start : start + _ROWS_AT_ONCE])
    yield feed.finish()


@contextlib.contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    """End by an exception, so that the last checkpoint is written."""
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(console.EXIT_TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
