"""The law `auto`, which averages over the shapes of real walls' friction curves.

The same average checks whether a fit of Colebrook's law can be trusted beyond the measured flows.
"""
