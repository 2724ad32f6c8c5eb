"""The reading of a network's field data, from files to values in SI at places in the model.

`collect.read_readings` runs the steps. The package `files` splits each file into channels,
`matching` pairs each channel with a sensor, `targets` converts its values, and the package `logs`
puts them on the model's clock and screens them for faults.
"""
