from ...tables.filter_file import filter_file as filter_file  # TRANSITIONAL
