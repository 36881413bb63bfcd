"""Joint paths of all series, and the totals that follow from them."""
