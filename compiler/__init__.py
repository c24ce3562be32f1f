"""From a jaxpr to machine code, the caches of that code, and the bridge to JAX. It knows nothing of ODEs."""
