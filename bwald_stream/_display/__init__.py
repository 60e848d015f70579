"""The live monitor and the plot."""
