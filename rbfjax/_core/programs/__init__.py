"""What shapes a compiled program: blocks, platforms, devices, float64 and our primitives."""
