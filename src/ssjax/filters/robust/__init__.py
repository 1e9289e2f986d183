"""Filters that resist outliers by revising each Kalman update."""
