"""Time-stepping schemes. Each turns operators, or a discretised system, into a flow."""
