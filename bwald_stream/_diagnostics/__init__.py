"""The checks, a module for each family. `review` lists them."""
