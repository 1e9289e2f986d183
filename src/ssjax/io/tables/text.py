"""From bytes to lines: compression, encodings and line ends, for files and live feeds alike."""

import codecs
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from ssjax.io.tables.options import MAX_LINE_LENGTH

GZIP = b"\x1f\x8b"

_CHUNK = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def chunks_of(file: BinaryIO) -> Iterator[bytes]:
    """The bytes of `file` as soon as they arrive, decompressed if they are gzipped."""
    read = getattr(file, "read1", file.read)
    start, chunks = peek(iter(lambda: read(_CHUNK), b""), len(GZIP))
    return _gunzip(chunks) if start.startswith(GZIP) else chunks


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes, if there are so many, and all of the bytes."""
    start = b""
    while len(start) < size and (chunk := next(chunks, b"")):
        start += chunk
    return start, itertools.chain([start], chunks)


def line_batches(
    chunks: Iterator[bytes], encoding: str | None, notes: list[str]
) -> Iterator[list[str]]:
    """The lines that each chunk completes, without their ends.

    A line past the limit is cut to one character over it and given at once, so that memory stays
    bounded and the caller can refuse it.
    """
    rest, after_return, discarding = "", False, False
    for text in _decode(chunks, encoding, notes):
        if not text:
            continue
        # A carriage return ends its line at once: a feed may be long in sending the next byte.
        skip, after_return = after_return and text[0] == "\n", text[-1] == "\r"
        *lines, rest = (rest + text[skip:].replace("\r\n", "\n").replace("\r", "\n")).split("\n")
        if discarding:
            discarding, rest = (False, rest) if lines else (True, "")
            lines = lines[1:]
        if len(rest) > MAX_LINE_LENGTH:
            lines.append(rest[: MAX_LINE_LENGTH + 1])
            rest, discarding = "", True
        if lines:
            yield lines
    if rest:
        yield [rest]


def check_length(line: str, number: int) -> None:
    """Refuse a line that is past the limit."""
    if len(line) > MAX_LINE_LENGTH:
        raise ValueError(f"Line {number} is longer than {MAX_LINE_LENGTH:,} characters, the limit.")


def _gunzip(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Unlike `gzip.open`, this never waits for more input while it has output to give."""
    member = None
    try:
        for chunk in chunks:
            while member or (chunk := chunk.lstrip(b"\0")):
                member = member or zlib.decompressobj(wbits=31)
                if data := member.decompress(chunk, _CHUNK):
                    yield data
                if member.eof:
                    chunk, member = member.unused_data, None
                elif not (chunk := member.unconsumed_tail) and not data:
                    break
    except zlib.error as error:
        raise ValueError(f"The gzip data are damaged ({error}).") from None
    if member:
        raise ValueError("The gzip data are truncated.")


def _decode(chunks: Iterator[bytes], encoding: str | None, notes: list[str]) -> Iterator[str]:
    start, chunks = peek(chunks, 2)
    if start[:2] in (b"\xff\xfe", b"\0\0", b"\xef\xbb"):
        start, chunks = peek(chunks, 4)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(start[:1024])
    lenient = codecs.lookup(encoding).name == "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if lenient else "replace")
    noted = False
    for chunk in itertools.chain(chunks, [None]):
        text = decoder.decode(chunk or b"", final=chunk is None)
        if lenient and _UNDECODED.search(text):
            text = text.translate(_WINDOWS)
            if not noted:
                noted = True
                notes.append(
                    "Some text is not UTF-8 and was read as Windows-1252; "
                    "for another code page pass --encoding."
                )
        # Joined files have marks in the middle, and old exports pad with NUL and end with Ctrl-Z.
        yield text.replace("\ufeff", "").replace("\0", "").replace("\x1a", "")


def _unmarked_encoding(start: bytes) -> str:
    """UTF-16 shows itself by a zero in every other byte, since tables are mostly ASCII."""
    for name, high, low in [("le", start[1::2], start[::2]), ("be", start[::2], start[1::2])]:
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 10:
            return f"utf-16-{name}"
    if len(_CONTROL.findall(start.decode("latin-1"))) > 2 + len(start) / 50:
        raise ValueError("This is binary data, and not a table in a format that ssjax reads.")
    return "utf-8"
