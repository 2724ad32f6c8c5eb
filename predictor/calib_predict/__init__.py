"""Predict pipe friction from pipecalib's fit files, with numpy alone.

This package offers the names of `calib.predict`, and `calib.laws` as `calib_predict.laws`.

Examples:
    >>> from calib_predict import load
    >>> load("tepaks-1958/used-steel").head_loss(flow=0.007, diameter=0.105, length=1000).round(1)
    np.float64(13.6)
"""

from calib_predict import laws as laws
from calib_predict._version import __version__ as __version__
from calib_predict.errors import InputError as InputError
from calib_predict.errors import RangeWarning as RangeWarning
from calib_predict.predict import *  # noqa: F403
