"""A network's fit file."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import pandas as pd

from calib._files import PathLike, check_outputs, write_files
from calib.errors import InputError
from calib.network.model.inp import InpFile, read_inp
from calib.predict import Estimate, Fit, FitWarning
from calib.predict.display import HEADERS, as_html, parameter_rows
from calib.predict.document import Document, copied, dump, parse
from calib.predict.frame import estimate_frame
from calib.predict.network_file import check_network, group_document


class NetworkFit:
    """Each group's roughness: k_e in metres, Hazen-Williams C, or Manning's n.

    Get one from `calib.network.fit` or `calib.network.load`.
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = check_network(copied(document))

    def __repr__(self) -> str:
        known = sum(estimate.status == "fitted" for estimate in self.parameters.values())
        return (
            f"<NetworkFit {self._document['model']['name']}: {known} of {len(self.parameters)} "
            "groups determined>"
        )

    def _repr_html_(self) -> str:
        model, kind = self._document["model"], self._document["data"].get("kind")
        title = f"Roughness of {model['name']} ({kind} data)"
        rows, notes = parameter_rows(self.parameters), [w.message for w in self.warnings]
        return as_html(title, ("Group", *HEADERS[1:]), rows, notes)

    @property
    def parameters(self) -> Mapping[str, Estimate]:
        """By group. An "unidentified" one has no interval, and its value must not be quoted."""
        entries = self._document["parameters"].items()
        return MappingProxyType(
            {
                n: Estimate(
                    e["value"],
                    e["unit"],
                    e["stderr"],
                    (e["interval"][0], e["interval"][1]),
                    e["status"],
                )
                for n, e in entries
            }
        )

    @property
    def metrics(self) -> Mapping[str, Any]:
        """For "head" and "flow": the RMS error before, after, and of sensors held out."""
        return MappingProxyType(copied(self._document["metrics"]))

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        return tuple(FitWarning(w["code"], w["message"]) for w in self._document["warnings"])

    def group(self, name: str) -> Fit:
        """One determined group as a fit of a single pipe, for `calib.pipes`."""
        return Fit(group_document(self._document, name))

    def to_frame(self) -> pd.DataFrame:
        """A row for each group. An undetermined one has no value here."""
        entries = self._document["parameters"].values()
        more = {key: [entry[key] for entry in entries] for key in ("present", "changed")}
        return estimate_frame(self.parameters, "group").assign(**more)

    def readings(self) -> pd.DataFrame:
        """Each reading's `value`, with the model's `before`, `after`, and with it `held_out`."""
        return pd.DataFrame(self._document["readings"]).astype({"held_out": float})

    def to_dict(self) -> Document:
        document: Document = copied(self._document)
        return document

    def to_json(self) -> str:
        return dump(self._document)

    def save(self, path: PathLike) -> None:
        write_files({Path(path): self.to_json()})

    def write_inp(self, model: PathLike, out: PathLike) -> None:
        """Write a copy of the model that was calibrated, with only its roughness changed."""
        check_outputs([out], [model])
        write_files({Path(out): self._calibrated(read_inp(model))})

    def _calibrated(self, inp: InpFile) -> bytes:
        about, entries = self._document["model"], self._document["parameters"].values()
        if inp.sha256 != about["sha256"]:
            raise InputError(
                f"{inp.name} is not the {about['name']} that was calibrated: its content differs."
            )
        changed = (entry["pipes"] for entry in entries if entry["changed"])
        unit = about["roughness_unit"]
        return inp.with_roughness(
            {pipe: value / unit for pipes in changed for pipe, value in pipes.items()}
        )


def load(path: PathLike) -> NetworkFit:
    """Read a network's fit file. This does not need EPANET."""
    try:
        return NetworkFit(parse(Path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
