"""From a draw to its contrasts: the numbers that are zero under the null."""
