"""The errors of a rig's instruments: what the user states, and what the readings show."""
