"""The interface between methods and drivers: `Method`, the series, the scans and the results."""
