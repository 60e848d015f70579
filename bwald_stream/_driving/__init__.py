"""What feeds a stream from start to end: finished draws, or a run with its caps and monitor."""
