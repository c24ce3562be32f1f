"""ADDA: adjoints of one-dimensional PDEs on adaptive meshes of their own."""
