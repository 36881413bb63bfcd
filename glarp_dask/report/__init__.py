"""Tables, figures, maps and pages made from results."""
