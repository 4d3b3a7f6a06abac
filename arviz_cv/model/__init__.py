"""Everything that asks a PyMC model a question. Arrays go in and arrays come out."""
