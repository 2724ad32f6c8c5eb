"""Takes the place of the full package's figures and reports, to say where they are."""

raise ImportError("Plots and reports need the full package, pipecalib, and its calib.predict.load.")
