"""The pricing methods. Each turns a case into a result, and loads DOLFINx only to solve."""
