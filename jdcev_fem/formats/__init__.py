"""Reading and writing case files, tables, meshes and solutions. Nothing here computes a price."""
