"""Where a model's values live: mesh nodes, named levels or times. A support turns a term's arguments into rows."""
