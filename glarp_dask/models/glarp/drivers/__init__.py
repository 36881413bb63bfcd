"""What the two models of hidden drivers share."""
