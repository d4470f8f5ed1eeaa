"""Reading logs and forecasts from the files that people have.

A file goes through four stages, and each module belongs to one:

1. Bytes to layouts: `sources` unpacks with `archives`, and picks `delimited`, `records`, `typed` or `workbooks`.
2. A layout to columns of text: `header`, `programs`, `table` and `cells`.
3. Text to numbers: `spellings`, `numbers`, `dates`, `times` and `units`.
4. Numbers to a log: `read`, with `choice`, `where`, `hours`, `sums`, `lengths` and `strays`. Or to a forecast:
   `forecast`, with `roles`, `grids` and `clocks`.
"""
