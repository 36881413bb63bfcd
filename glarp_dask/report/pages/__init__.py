"""What the page on each kind of result says and shows."""
