"""Where the files of config/ are, in an installed package or in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
CONFIG = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parent / "config"
