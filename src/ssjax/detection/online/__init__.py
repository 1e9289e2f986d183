"""The causal detector, which scores each row from the rows before it."""
