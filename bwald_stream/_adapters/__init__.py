"""One short module for each sampler. They use only the public methods of a stream."""
