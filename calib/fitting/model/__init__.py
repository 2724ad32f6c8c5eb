"""The model of a pipe test, which predicts each row's ln λ from a law and a rig."""
