"""Build `calib_predict` from the source files of `calib.laws` and `calib.predict`.

The two distributions must be able to stand side by side, so this one has an import name of its own.
The shared modules are copied into the wheel or the source archive with their import statements
pointed at that name, and are otherwise unchanged.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "calib_predict"
# Each shared path in the repository, and its place in the package.
SHARED = {
    **{f"calib/{name}": name for name in ("laws", "predict", "py.typed")},
    **{f"calib/{name}.py": f"{name}.py" for name in ("_files", "_version", "_words", "errors")},
    "fits": "_shipped/fits",
    "LICENSE": "LICENSE",
}
_IMPORT = re.compile(r"^(\s*(?:>>> )?from )calib(?=[. ]\S*\s*import )", re.MULTILINE)


class SharedModules(BuildHookInterface):  # type: ignore[type-arg]
    """The build hook that adds the shared modules."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Stage the shared modules, and add them to the files of the build.

        Args:
            version: The kind of build, which makes no difference here.
            build_data: Hatchling's settings for this build. They are changed in place.
        """
        self._staging = tempfile.TemporaryDirectory()
        if Path(self.root, PACKAGE, "predict").is_dir():
            return  # this is an unpacked source archive, which already has them
        for source, place in SHARED.items():
            original, copy = Path(self.root).parent / source, Path(self._staging.name, place)
            if original.is_dir():
                shutil.copytree(original, copy, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(original, copy)
            build_data["force_include"][str(copy)] = f"{PACKAGE}/{place}"
        for module in Path(self._staging.name).rglob("*.py"):
            module.write_text(_IMPORT.sub(rf"\1{PACKAGE}", module.read_text("utf-8")), "utf-8")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Delete the staged modules.

        Args:
            version: The kind of build.
            build_data: Hatchling's settings for this build.
            artifact_path: The file that was built.
        """
        self._staging.cleanup()
