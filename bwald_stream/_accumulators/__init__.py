"""What is remembered of a chain, in fixed memory."""
