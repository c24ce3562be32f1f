"""The entry points, their options, and how they behave under JAX's transformations."""
