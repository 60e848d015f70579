"""A module for each library. They share `validation` and `jax` here, and `_driving.run`."""
