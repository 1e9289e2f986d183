"""Reading a table of times and values from a file."""
