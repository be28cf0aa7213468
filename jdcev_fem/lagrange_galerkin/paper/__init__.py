"""The method `paper`: the solver with the paper's coordinates, domain, sides and price formula."""
