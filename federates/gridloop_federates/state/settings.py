"""The `[state]` section of a scenario."""

from pathlib import Path
from typing import Annotated

from gridloop_feeders.base.sections import Section, doc


class StateSettings(Section, frozen=True):
    keep: Annotated[
        bool | None,
        doc(
            "Let sessions, forecasts and standing orders outlive a restart. It needs the wall "
            "clock, and there it is the default with `[[equipment]]`, a field plant or a `folder`."
        ),
    ] = None
    folder: Annotated[
        Path | None, doc("Where to keep them. By default `NAME.state`, beside `NAME.toml`.")
    ] = None
