"""Python loops over compiled kernels. They decide, show progress and write sentences."""
