"""Read the files that samplers write: a module for each format, and the stages of text.

Text flows through generators, so one reader serves finished and growing files alike::

    source -> lines -> schema -> stan | coda | table -> cells -> chunks

When a growing file has nothing new, each stage passes on an empty item and keeps its place.
"""
