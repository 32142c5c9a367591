"""Kernels for categorical and count columns, which are independent given the component."""
