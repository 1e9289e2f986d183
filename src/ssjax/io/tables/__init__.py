"""Reading a table of times and values from a file.

`read` takes a file through these stages:

1. `text` turns bytes into lines.
2. `delimited` and `json_lines` turn lines into `records`, which are rows of cells as text.
   `quotes` joins the lines that a quoted cell spans.
3. `header` and `body` find the names and the rows of data, which make a `grid` of text.
   `excel` (with the `sheet_` modules) and `parquet` (with `arrow` and `pandas_schema`) make one
   from their own formats, whose `columns` keep their types.
4. `layout` chooses the time column and the value columns.
5. `values` and `time_index` read those columns, and text by the rules in `numbers`,
   `decimal_mark`, `dates` and `times`.

`options` holds the user's overrides, `limits` the sizes that are refused, and `dialect` what a
stream must remember of the file.
"""
