"""Case files, tables, meshes and fields: bytes in and out, and no pricing."""
