"""What is tested, and so what is read from each draw."""
