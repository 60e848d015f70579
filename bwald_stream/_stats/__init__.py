"""The mathematics, as functions of arrays and of accumulated sums."""
