"""Results, and all the ways to show them."""
