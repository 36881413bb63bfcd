"""What all network models share: the result, its sparse storage and tables of pairs."""
