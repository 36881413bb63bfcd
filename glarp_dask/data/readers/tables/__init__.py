"""Tables in any of the usual spellings: text, Excel, JSON Lines and Parquet."""
