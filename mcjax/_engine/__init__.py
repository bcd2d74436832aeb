"""The only code that touches JAX's internals, or asks which device it runs on."""
