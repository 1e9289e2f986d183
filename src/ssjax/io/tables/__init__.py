"""Reading a table of times and values from a file.

`read` takes a file through these stages:

1. `text` turns bytes into lines.
2. `delimited` and `json_lines` turn lines into `records`, which are rows of cells as text.
3. `header` and `body` find the names and the rows of data, which make a `grid` of text.
   `excel` and `parquet` make one from their own formats.
4. `layout` chooses the time column and the value columns.
5. `values` and `time_index` parse those columns, by the rules in `numbers`, `decimal_mark`,
   `dates` and `times`.

`options` holds the user's overrides, `limits` the sizes that are refused, and `dialect` what a
stream must remember of the file.
"""
