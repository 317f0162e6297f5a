"""Reading rows' stamps, and ordering and grouping the rows by them.

``patterns`` and ``zones`` turn text into stamps, and ``stamps`` finds out how a source writes them. ``ordered`` gives
a source's rows in order of time, with the help of ``sorting``, and without those that ``wild`` picks out.
``intervals`` then groups them into instants, or into ``means``.
"""
