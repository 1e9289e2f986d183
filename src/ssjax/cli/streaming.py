"""`ssjax stream`."""

import contextlib
import json
import os
import signal
import sys
import time
from collections.abc import Iterator

from ssjax.cli import console, runtime
from ssjax.io.results import plain_time
from ssjax.io.stream.feed import Feed
from ssjax.io.stream.replay import Bookmark
from ssjax.io.stream.rows import Row
from ssjax.io.tables import text
from ssjax.io.tables.options import Options

_TRAINING_ROWS = 200
_ROWS_AT_ONCE = 2048


def run(
    detector: str | None,
    state: str | None,
    train: int | None,
    checkpoint_seconds: float,
    no_replay: bool,
    sensitivity: float | None,
    options: Options,
) -> None:
    """Score standard input until it ends.

    A row's line is written before the row enters a checkpoint, so a crash can repeat a line,
    with the same content, and never lose one.
    """
    runtime.start_jax()
    from ssjax.io.stream.checkpoint import Checkpoint

    resuming = state is not None and os.path.exists(state)
    start = state if resuming else detector
    current = Checkpoint.load(start) if start else Checkpoint()
    if resuming:
        console.note(f"Resuming from {state}, at row {current.rows:,}.")
    else:
        current = current._replace(place=None)
    current = current._replace(
        train=train or current.train or _TRAINING_ROWS,
        sensitivity=sensitivity or current.sensitivity,
    )
    if current.detector is None:
        console.note(f"Learning from the first {current.train:,} rows; see --train.")
    feed = Feed(options, current.habits, console.note, console.say)
    bookmark = Bookmark(current.place, console.say, replay=not no_replay)
    saved, saved_at = current, time.monotonic()
    if state and not resuming:
        current.save(state)
    try:
        with _ending_on_sigterm():
            for batch in _batches(feed, options.encoding):
                if not (rows := bookmark.new_rows(batch)):
                    continue
                later, lines = current._replace(habits=feed.habits, place=bookmark.place).advance(
                    rows
                )
                sys.stdout.write("".join(json.dumps(line) + "\n" for line in lines))
                sys.stdout.flush()
                current = later
                if state and time.monotonic() - saved_at >= checkpoint_seconds:
                    current.save(state)
                    saved, saved_at = current, time.monotonic()
    finally:
        if state and saved is not current:
            current.save(state)
    bookmark.close()
    if feed.bad_rows:
        console.say(f"Bad rows skipped: {feed.bad_rows:,}.")
    if current.detector is None:
        console.say(
            f"Nothing was scored: only {current.rows:,} of {current.train:,} training rows came."
        )
    for event in current.detector.pending if current.detector else ():
        kind = event.kind.replace("_", " ")
        console.say(f"Still open: {kind} of {event.size:+.4g} at {plain_time(event.time)}.")


def _batches(feed: Feed, encoding: str | None) -> Iterator[list[Row]]:
    """Whatever rows have arrived: one at a time from a slow feed, and many from a fast one."""
    notes: list[str] = []
    for lines in text.line_batches(text.chunks_of(sys.stdin.buffer), encoding, notes):
        while notes:
            console.note(notes.pop())
        for start in range(0, len(lines), _ROWS_AT_ONCE):
            yield feed.take(lines[start : start + _ROWS_AT_ONCE])
    yield feed.finish()


@contextlib.contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    """End by an exception, so that the last checkpoint is written."""
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(console.TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
