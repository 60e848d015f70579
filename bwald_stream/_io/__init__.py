"""Feed a test from the files that samplers write.

Each format has a reader in `readers`, and the modules here are what the readers share. Text flows
through generators, so one reader serves finished and growing files alike::

    source -> lines -> schema -> a reader -> cells, numerals -> chunks

When a growing file has nothing new, each stage passes on an empty item and keeps its place.
"""
