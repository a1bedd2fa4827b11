"""The free fit: the complete library, which is local in E and L, fitted to tables or to particles."""
