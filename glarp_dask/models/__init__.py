"""Private but for the classes that the package exports. One folder per model."""
