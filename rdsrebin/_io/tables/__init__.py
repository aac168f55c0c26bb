"""What the plain event formats share: they are tables whose columns need names, units and checks."""
