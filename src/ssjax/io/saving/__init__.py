"""Files that keep opening in later releases."""
