"""`price` and `curve`: choose a method, run it, and add the yield and the spread."""
