"""One call over many series."""
