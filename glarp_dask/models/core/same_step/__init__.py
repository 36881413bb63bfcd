"""Links within one step, among the residuals of a fit: their tests, tables, scores and joint noise."""
