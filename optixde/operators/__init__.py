"""The parts of a discretised system: linear operators, nonlinear terms, and their buffers."""
