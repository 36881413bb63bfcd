"""Filters, smoothers and samplers for hidden states."""
