"""What `describe` doubts in data that were read rightly: codes for missing, totals and running totals."""
