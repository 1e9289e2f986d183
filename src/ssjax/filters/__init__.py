"""Methods: one `init` and one `step` each."""
