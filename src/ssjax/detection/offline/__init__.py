"""The offline detector, which judges each row from the whole series."""
