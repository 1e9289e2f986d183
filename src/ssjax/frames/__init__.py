"""The one conversion of in-memory data: values, masks, times and labels, from any library.

pandas, narwhals and xarray are imported only once the data are known to need them.
"""
