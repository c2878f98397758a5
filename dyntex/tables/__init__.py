"""This package reads and writes the files of `dyntex filter`: `.npy` arrays of any size, and CSV tables.

`filter_file.py` runs a filter from one file to another. `arrays.py` gives both formats one interface. A table is read
in stages: `cells.py` splits the text, `header.py` and `layout.py` find the names and the data, `number_formats.py`
parses the numbers, and `date_column.py` checks the dates. `csv_table.py` joins these stages.
"""
