"""Delimited text: CSV and its relatives, in any encoding, plain or gzipped.

``lines`` turns bytes into lines. ``sample`` reads the first of them, from which ``layout`` finds the ``delimiter``,
splits them into ``rows``, and finds the ``header``. ``reader`` then reads the rest: ``plain`` lines with the compiled
``scanner``, and all others with ``cells`` and ``units``. ``tables`` follows a later header, and ``totals`` recognises
the rows of totals at the end of a spreadsheet.
"""
