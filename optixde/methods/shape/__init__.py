"""The sharp method: a shape inside the box, with conditions on its true boundary."""
