"""One reader for each kind of file, and the steps that follow every reader."""
