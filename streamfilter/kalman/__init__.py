"""The checked Python face of the kernels."""
