"""From a head and a layout to tagged tetrahedra, as arrays."""
