"""The paper's results figures, drawn anew from its formulas and from the simulator."""
