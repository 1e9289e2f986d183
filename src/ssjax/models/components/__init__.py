"""The structural components, which add up to a model."""
