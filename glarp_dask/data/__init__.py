"""Files in, one labelled (time, series) array out."""
