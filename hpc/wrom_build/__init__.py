"""Work out wrom's requirements at build time, for the environment that it will go into.

This package is a plug-in of scikit-build-core, named in pyproject.toml, and is never installed.
It must load on an old Python too, so that pip gets as far as saying which Python wrom needs.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from wrom_build.choice import UnsuitableEnvironmentError, modules_to_survey, requirements_for
from wrom_build.installer import running_installation


class Requirements:
    """`Requirements` has scikit-build-core's hooks. `settings` is this plug-in's table."""

    _builds_sdist = False

    def build_state(self, state: str) -> None:
        self._builds_sdist = state == "sdist"

    def dynamic_wheel(self, _settings: Mapping[str, Any]) -> dict[str, bool]:
        """Tell installers that an sdist's requirements need not be those of its wheel."""
        return {"dependencies": True}

    def dynamic_metadata(
        self, settings: Mapping[str, Any], _project: Mapping[str, Any]
    ) -> dict[str, list[str]]:
        stack, packages = settings["stack"], settings["packages"]
        installation = None if self._builds_sdist else running_installation()
        if installation is None:
            return {"dependencies": [stack, *packages]}
        try:
            found = installation.survey(modules_to_survey(packages))
            needs_site = os.environ.get("WROM_SITE_STACK") == "1"
            chosen = requirements_for(
                found, stack, settings["site_stack"], packages, needs_site_stack=needs_site
            )
        except UnsuitableEnvironmentError as error:
            if not installation.skips_requirements:
                raise SystemExit(
                    f"wrom cannot be installed for {installation.python}: {error}. "
                    "Nothing has been changed."
                ) from None
            chosen = []
        return {"dependencies": chosen}
