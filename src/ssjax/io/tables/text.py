"""From bytes to lines: compression, encodings and line ends, for files and live feeds alike."""

import codecs
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from ssjax.io.tables.limits import MAX_LINE_LENGTH

_GZIP_SIGNATURE = b"\x1f\x8b"
_GZIP_WBITS = 16 + zlib.MAX_WBITS
"""Tells zlib to expect gzip's header and checksum."""
_CHUNK_BYTES = 2**16
_ENCODING_SAMPLE_BYTES = 1024

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")
# The "surrogateescape" handler turns a byte that is not UTF-8 into the code point 0xDC00 + byte.
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_ESCAPED_TO_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def byte_chunks(file: BinaryIO) -> Iterator[bytes]:
    """The bytes of `file` as soon as they arrive, decompressed if they are gzipped."""
    # `read1` gives what a pipe has, where `read` would wait for a whole chunk.
    read = getattr(file, "read1", file.read)
    start, chunks = peek(iter(lambda: read(_CHUNK_BYTES), b""), len(_GZIP_SIGNATURE))
    return _gunzip(chunks) if start.startswith(_GZIP_SIGNATURE) else chunks


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes, if there are so many, and all of the bytes."""
    start = b""
    while len(start) < size:
        chunk = next(chunks, b"")
        if not chunk:
            break
        start += chunk
    return start, itertools.chain([start], chunks)


def line_batches(
    chunks: Iterator[bytes], encoding: str | None, notes: list[str]
) -> Iterator[list[str]]:
    """The lines that each chunk completes, without their ends.

    A line past the limit is cut to one character over it and given at once, so that memory stays
    bounded and the caller can refuse it.
    """
    unfinished = ""
    discarding = False
    for text in _with_unix_line_ends(_decode(chunks, encoding, notes)):
        lines = (unfinished + text).split("\n")
        unfinished = lines.pop()
        if discarding and lines:
            del lines[0]  # The end of a line that was too long.
            discarding = False
        elif discarding:
            unfinished = ""
        if len(unfinished) > MAX_LINE_LENGTH:
            lines.append(unfinished[: MAX_LINE_LENGTH + 1])
            unfinished = ""
            discarding = True
        if lines:
            yield lines
    if unfinished:
        yield [unfinished]


def _with_unix_line_ends(texts: Iterable[str]) -> Iterator[str]:
    """A carriage return ends its line at once: a feed may be long in sending the next byte."""
    after_return = False
    for text in texts:
        if not text:
            continue
        new_text = text.removeprefix("\n") if after_return else text
        after_return = text.endswith("\r")
        yield new_text.replace("\r\n", "\n").replace("\r", "\n")


def _gunzip(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Unlike `gzip.open`, this never waits for more input while it has output to give."""
    # A gzip file is any number of members, which may have zeros between them.
    member = None
    try:
        for chunk in chunks:
            while True:
                if member is None:
                    chunk = chunk.lstrip(b"\0")
                    if not chunk:
                        break
                    member = zlib.decompressobj(wbits=_GZIP_WBITS)
                data = member.decompress(chunk, _CHUNK_BYTES)
                if data:
                    yield data
                if member.eof:
                    chunk = member.unused_data
                    member = None
                else:
                    chunk = member.unconsumed_tail
                    if not chunk and not data:
                        break
    except zlib.error as error:
        raise ValueError(f"The gzip data are damaged ({error}).") from None
    if member is not None:
        raise ValueError("The gzip data are truncated.")


def _decode(chunks: Iterator[bytes], encoding: str | None, notes: list[str]) -> Iterator[str]:
    """The text of each chunk. A byte-order mark overrules `encoding`."""
    start, chunks = peek(chunks, 2)
    # Wait for more only if these may begin a longer mark: a feed's first line can be two bytes.
    if start[:2] in (b"\xff\xfe", b"\0\0", b"\xef\xbb"):
        start, chunks = peek(chunks, 4)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark))
    encoding = next(marked, None) or encoding or _guess_encoding(start[:_ENCODING_SAMPLE_BYTES])
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if is_utf8 else "replace")
    noted = False
    for chunk in itertools.chain(chunks, [None]):
        text = decoder.decode(chunk or b"", final=chunk is None)
        if is_utf8 and _ESCAPED_BYTE.search(text):
            text = text.translate(_ESCAPED_TO_WINDOWS_1252)
            if not noted:
                noted = True
                notes.append(
                    "Some text is not UTF-8 and was read as Windows-1252; "
                    "for another code page pass --encoding."
                )
        # Joined files have marks in the middle, and old exports pad with NUL and end with Ctrl-Z.
        yield text.replace("\ufeff", "").replace("\0", "").replace("\x1a", "")


def _guess_encoding(start: bytes) -> str:
    """The encoding of text that has no byte-order mark."""
    if _is_ascii_in_utf16(high=start[1::2], low=start[::2]):
        return "utf-16-le"
    if _is_ascii_in_utf16(high=start[::2], low=start[1::2]):
        return "utf-16-be"
    # Text may have a few stray control characters; random bytes have 8%.
    if len(_CONTROL_CHARACTER.findall(start.decode("latin-1"))) > 2 + len(start) / 50:
        raise ValueError("This is binary data, and not a table in a format that ssjax reads.")
    return "utf-8"


def _is_ascii_in_utf16(*, high: bytes, low: bytes) -> bool:
    """Tables are mostly ASCII, so in UTF-16 most high bytes are zero and few low ones are."""
    return high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 10
