"""Reading rows from a feed, and resuming it after a restart."""
