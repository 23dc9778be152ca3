"""Reading tables as people really save them. `reader` takes a file through the other modules.

`encodings` and `delimited` turn a text file into cells, and `xlsx` and `workbooks` a workbook. `layout` finds the table
among those cells, and `columns` gives each column a type, with `numerals` and `dates`. `features` reads typed formats.
"""
