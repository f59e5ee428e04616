"""What the formulas say of a network: predictions, plans and the paper's figures."""
