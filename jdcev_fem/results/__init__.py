"""What the methods and studies return, as frozen data."""
