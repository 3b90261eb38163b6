"""How a change of coordinates reaches a layer, and what must survive it."""
