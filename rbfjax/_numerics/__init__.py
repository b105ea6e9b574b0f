"""Checked arrays, float32-safe points, batches and size classes, devices and compiling."""
