"""Results, and all the ways to show them.

`record` holds the numbers. `phrases`, `tables`, `panels` and `plots` show a record, and `markup`
lays out any table of text. `result` joins them into the public classes.
"""
