"""The ``bwald-stream`` command."""
