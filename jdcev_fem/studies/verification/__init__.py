"""Verification: a method's orders on a manufactured solution of any equation."""
