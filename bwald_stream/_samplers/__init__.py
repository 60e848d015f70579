"""A module for each library. The runs share `validation` here, and the loop in `_driving.run`."""
