"""Sources whose rows do not have a cell for each quantity: a reading a row, or a file or a topic a quantity.

The columns in ``paths.py`` and a message's topic tell where a row is from. ``pivot.py`` turns the values of any column
into columns, and --average then joins their readings by interval.
"""
