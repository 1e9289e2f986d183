"""The only code that knows about XLA flags, jaxprs, fusion and devices."""
